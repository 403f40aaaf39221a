"""Real equipment as a plant, over Modbus and OPC UA."""
