<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="heaters" guid="heaters">
  <CoSimulation modelIdentifier="heaters" canHandleVariableCommunicationStepSize="true"/>
  <DefaultExperiment stepSize="60"/>
  <ModelVariables>
    <ScalarVariable name="heat_pump" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="radiator" valueReference="1" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="outdoors" valueReference="2" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="T" valueReference="3" causality="output" initial="exact"><Real start="15"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="4" dependencies=""/></Outputs>
  </ModelStructure>
</fmiModelDescription>
