const fleet = JSON.parse(document.getElementById("fleet-data").textContent);
const STATES = ["absent", "usual", "outlier", "silent", "unscored"];
const FIRST_ROWS = 15;
const MORE_ROWS = 200;
const filter = document.getElementById("filter");

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children); // Strings become text, never markup.
  return made;
}

function historyOf(place) {
  const pairs = [...fleet.histories[fleet.historyOf[place]]].map((c) => c.charCodeAt(0) - 97);
  const codes = pairs.flatMap((pair) => [Math.floor(pair / STATES.length), pair % STATES.length]);
  return fleet.dates.map((_, period) => STATES[codes[period]]);
}

function alertRow([id, date, kind, reason]) {
  const mark = element("span", "kind", element("i", `cell ${kind}`), kind);
  const parts = [["id", id], ["date", date], ["reason", reason]];
  const [name, day, why] = parts.map(([className, text]) => element("span", className, text));
  return element("li", "", name, day, mark, why);
}

function idRow(place) {
  const states = historyOf(place);
  const cells = states.map((state, period) => {
    const cell = element("i", `cell ${state}`);
    cell.title = `${fleet.dates[period]}: ${state}`;
    return cell;
  });
  const counts = STATES.slice(2).map((kind) => [states.filter((s) => s === kind).length, kind]);
  const words = counts
    .filter(([count]) => count)
    .map(([count, kind]) => `${count} ${kind}${kind === "outlier" && count > 1 ? "s" : ""}`);
  if (place < fleet.withIncident) words.unshift("open incident"); // Such ids come first.
  const strip = element("span", "strip", ...cells);
  strip.setAttribute("aria-hidden", true); // The words beside it say the same.
  const trouble = element("span", "trouble", words.join(", ") || "no alerts");
  return element("li", "", element("span", "id", fleet.ids[place]), strip, trouble);
}

// Only the rows in view exist, so that the page stays quick with a hundred thousand ids.
function filteredList(name, texts, rowAt) {
  const section = document.getElementById(name);
  if (!section) return () => {};
  const [list, status, more] = ["ol", "output", "button"].map((tag) => section.querySelector(tag));
  const lowered = texts.map((text) => text.toLowerCase());
  let matches = [];

  function show(count) {
    const from = list.children.length;
    list.append(...matches.slice(from, from + count).map(rowAt));
    const [shown, all] = [list.children.length, matches.length].map((n) => n.toLocaleString("en"));
    status.textContent = matches.length ? `Showing ${shown} of ${all}.` : "None matches the filter.";
    more.hidden = list.children.length === matches.length;
  }

  more.addEventListener("click", () => show(MORE_ROWS));
  return (words) => {
    matches = [...lowered.keys()].filter((at) => words.every((word) => lowered[at].includes(word)));
    list.replaceChildren();
    show(FIRST_ROWS);
  };
}

const alertTexts = fleet.alerts.map((alert) => alert.slice(0, 3).join(" "));
const lists = [
  filteredList("alerts", alertTexts, (place) => alertRow(fleet.alerts[place])),
  filteredList("ids", fleet.ids, idRow),
];

function applyFilter() {
  const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
  lists.forEach((refill) => refill(words));
  for (const incident of document.querySelectorAll(".incident")) {
    const text = incident.querySelector(".about").textContent.toLowerCase();
    incident.hidden = !words.every((word) => text.includes(word));
  }
  for (const body of document.getElementById("outliers").tBodies) {
    const labels = [...body.querySelectorAll(".label")].map((cell) => cell.textContent);
    body.hidden = !words.every((word) => labels.join(" ").toLowerCase().includes(word));
  }
}

filter.addEventListener("input", applyFilter);
applyFilter();
