// The bundle that the fleet runs: retraining, roll-out and roll-back.

import { ApiError, get } from "../api.js";
import { button, byId, html, keyedList, setText } from "../dom.js";
import { count, fixed, plain, sentence } from "../format.js";
import { toast } from "../toast.js";

const BUSY_POLL_MS = 500;
const IDLE_POLL_MS = 4000;

const short = (id) => id.slice(0, 8);
const rough = (value) => plain(Number(value.toPrecision(3)));
const isOpen = (job) => job?.status === "queued" || job?.status === "running";

function tuningWords(tuning = {}) {
  const controls = Object.keys(tuning).length;
  return controls ? `, ${count(controls, "control")} tuned` : "";
}

function jobWords(job, active) {
  if (!job) return "";
  if (job.status === "queued") return "Waiting for the trainer…";
  if (job.status === "running") return `${job.stage ?? "Starting"}…`;
  if (job.status !== "succeeded") return `Training ${job.status}. ${sentence(job.error ?? "")}`;
  return job.bundle === active
    ? "The last training gave the curves that are running."
    : `The last training gave ${short(job.bundle)}, which can be rolled out.`;
}

export function curvesPanel(live, act) {
  const [progress, rollBack] = [byId("progress"), byId("roll-back")];
  const noTrainer = "This grid was started without a trainer, so it cannot retrain.";
  const noBundle = live.study.as_is
    ? "As-is: each DER does what the feeder's own model sets."
    : "No curves yet.";
  let trainer = { bundles: [], problem: live.study.has_trainer ? null : noTrainer };
  let timer;

  async function switchTo(method, route, body) {
    byId("curves-title").focus({ preventScroll: true });
    toast("Waiting for every agent to fetch the curves…");
    const bundle = await act.send(method, route, body);
    if (bundle)
      toast(`The fleet runs ${short(bundle.id)} from round ${fixed(bundle.since_round, 0)}.`);
  }

  function row({ id, method, created, tuning }) {
    const when = new Date(created).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
    const running = html("span", { class: "badge good" }, "running");
    const attributes = { class: "quiet", "aria-label": `Roll out ${method} ${short(id)}` };
    const rollOut = button("Roll out", () => switchTo("PUT", "bundle", { id }), attributes);
    const name = `${method} ${short(id)}${tuningWords(tuning)} `;
    const words = html("span", { title: id }, name, html("small", {}, when));
    const update = () => (running.hidden = !(rollOut.hidden = id === live.bundle?.id));
    return { element: html("li", {}, words, running, rollOut), update };
  }
  const showBundles = keyedList(byId("bundles"), (entry) => entry.id, row);

  function update(next = live) {
    const [{ bundle }, { job, bundles, problem }] = [(live = next), trainer];
    setText(byId("bundle"), bundle ? bundleWords(bundle) : noBundle);
    setText(byId("certificate"), bundle ? certificateWords(bundle) : "");
    rollBack.hidden = !bundle?.previous;
    byId("retrain").hidden = Boolean(problem);
    setText(byId("train"), isOpen(job) ? "Cancel" : "Retrain");
    setText(byId("job"), problem ?? jobWords(job, bundle?.id));
    progress.hidden = !isOpen(job);
    if (job?.total) progress.value = job.done / job.total;
    else progress.removeAttribute("value");
    showBundles(bundles);
  }

  /** Apart from the grid's feed, so that a hung trainer does not hold up the map. */
  async function askTrainer() {
    try {
      if (!document.hidden && !byId("live").inert) {
        const jobs = await get("jobs");
        trainer = {
          job: jobs.findLast(isOpen) ?? jobs[0],
          bundles: await get("bundles"),
          problem: null,
        };
      }
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      trainer = { bundles: [], problem: `The trainer cannot be asked. ${sentence(error.message)}` };
    }
    update();
    clearTimeout(timer);
    timer = setTimeout(askTrainer, isOpen(trainer.job) ? BUSY_POLL_MS : IDLE_POLL_MS);
  }

  rollBack.onclick = () => switchTo("POST", "bundle/rollback");
  byId("retrain").onsubmit = async (event) => {
    event.preventDefault();
    if (isOpen(trainer.job)) await act.send("DELETE", `jobs/${trainer.job.id}`);
    else await act.send("POST", "jobs", { method: byId("method").value || null });
    askTrainer();
  };
  if (live.study.has_trainer) timer = setTimeout(askTrainer);
  return update;
}

function bundleWords({ id, method, since_round, inputs, outputs, tuning }) {
  const reads = inputs.includes("p") ? ", on voltage and available power," : "";
  const caps = outputs.includes("p") ? " with Volt/Watt" : "";
  const since = `since round ${fixed(since_round, 0)}`;
  return `Running ${method} ${short(id)}${caps}${reads} ${since}${tuningWords(tuning)}`;
}

function certificateWords({ epsilon, certificate, uncertainty }) {
  const { epsilon_max, epsilon_max_checked, delay_rounds } = certificate;
  const delay = delay_rounds ? ` with a delay of up to ${count(delay_rounds, "round")}` : "";
  const bias = uncertainty.meter_bias_pu;
  return (
    `Step size ε = ${rough(epsilon)}; certified stable below ${rough(epsilon_max)}${delay}, ` +
    `and checked on AC below ${rough(epsilon_max_checked)}. ` +
    `Trained for ${bias ? `meters off by up to ${plain(bias)} p.u.` : "perfect meters."}`
  );
}
