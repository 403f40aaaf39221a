function showDiagnosis({ healthy, summary, findings }) {
  const items = findings.map(({ problem, remedy, signals: names, channels }) => {
    const lead = async () => {
      for (const name of [...names].reverse()) await plot(name, channels);
    };
    const link = names.length ? button(`Show ${names.join(", ")}`, lead) : "";
    return element("li", {}, `${problem} `, element("i", {}, remedy), " ", link);
  });
  const list = items.length ? element("ul", {}, ...items) : "";
  byId("diagnosis").append(element("p", {}, element("b", {}, summary)), list);
  Object.assign(byId("diagnosis"), { hidden: false, className: healthy ? "healthy" : "" });
}

async function start() {
  startDiagram();
  if (data.run) {
    byId("about").textContent = data.run.about;
    Object.assign(byId("mismatch"), { textContent: data.mismatch, hidden: !data.mismatch });
    if (data.run.diagnosis) showDiagnosis(data.run.diagnosis);
    document.querySelector("main").className = "with-run";
    byId("scope").hidden = false;
    await startPlots();
  }
  document.body.dataset.ready = Math.round(performance.now());
}

start();
