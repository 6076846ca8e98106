// The feeder map, and adding load to a bus.

import { byId, onChoice, path, setAttributes, setText, showChoice, watchSize } from "../dom.js";
import { isLoad } from "../events.js";
import { busVoltages } from "../voltage.js";
import { Camera } from "./camera.js";
import { feederDrawing } from "./drawing.js";
import { followKeys, followPointer } from "./gestures.js";
import { circle, legend } from "./symbols.js";
import { busFacts, showTip } from "./tip.js";

const ZOOM_STEP = 1.6;

export function mapPanel(live, act) {
  const { study, feeder } = live;
  const element = byId("map");
  const camera = new Camera(feeder.buses, watchSize(element.parentElement, moved));
  const drawing = feederDrawing(element, camera, live);
  const cursor = element.appendChild(path("cursor", ""));
  let [world, loads, pointed, frame] = ["controlled", new Map(), undefined, 0];

  function paint() {
    if (!camera.size.width) return;
    const flow = world === "controlled" ? live.state : live.state.uncontrolled;
    drawing.paint(live.feeder.links, busVoltages(study, live.feeder, flow));
    point(pointed);
  }

  function moved() {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(() => {
      element.classList.toggle("zoomed", camera.zoom > 1);
      drawing.annotate(loads);
      paint();
    });
  }

  const facts = (bus) => busFacts(bus, live, loads.get(bus.name));

  function point(bus) {
    pointed = bus;
    const shown = Boolean(bus) && camera.sees(camera.place(bus));
    element.classList.toggle("on-bus", shown);
    setAttributes(cursor, { d: shown ? circle(...camera.place(bus), 13) : "" });
    byId("tip").hidden = !shown;
    if (shown) showTip(byId("tip"), facts(bus), camera.place(bus), camera.size);
  }

  function visit(bus) {
    camera.reveal(bus);
    point(bus);
    setText(byId("spoken"), facts(bus).join(". "));
    moved();
  }

  function zoom(way, bus) {
    if (way === "fit") camera.fit();
    else camera.zoomBy(way === "in" ? ZOOM_STEP : 1 / ZOOM_STEP, bus && camera.place(bus));
    moved();
  }

  function addLoad(bus) {
    const [kw, kvar] = [byId("load-kw"), byId("load-kvar")];
    if (!kw.reportValidity() || !kvar.reportValidity()) return;
    act.add({ kind: "load", bus, p_kw: kw.valueAsNumber, q_kvar: kvar.valueAsNumber });
  }

  const start = feeder.buses.find((bus) => bus.source) ?? feeder.buses[0];
  const map = {
    start,
    moved,
    point,
    visit,
    zoom,
    pointed: () => pointed,
    choose: (bus) => addLoad(bus.name),
  };
  followPointer(element, camera, map);
  followKeys(element, camera, map);
  onChoice(byId("zoom"), zoom);
  onChoice(byId("worlds"), (choice) => {
    showChoice(byId("worlds"), (world = choice));
    paint();
  });
  byId("legend").append(...legend(study));
  byId("load-kw").value = tellingLoadKw(study.ders);
  byId("load-bus").oninput = ({ target }) => {
    const bus = feeder.buses.find(({ name }) => name === target.value);
    if (bus) visit(bus);
    else point(undefined);
  };
  byId("load-bus").onblur = () => point(undefined);
  byId("load-form").onsubmit = (event) => {
    event.preventDefault();
    addLoad(byId("load-bus").value);
  };

  return (next) => {
    const before = JSON.stringify([...loads]);
    [live, loads] = [next, new Map()];
    for (const { event } of live.events.filter(isLoad)) {
      loads.set(event.bus, (loads.get(event.bus) ?? 0) + event.p_kw);
    }
    if (JSON.stringify([...loads]) !== before) moved();
    paint();
  };
}

/** About the rating of a middling DER: large enough to see, and small enough to answer. */
function tellingLoadKw(ders) {
  const ratings = ders.map((der) => (der.q_max_kvar - der.q_min_kvar) / 2).sort((a, b) => a - b);
  return Number((ratings[ratings.length >> 1] || 1).toPrecision(1));
}
