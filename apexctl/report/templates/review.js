"use strict";
// Marks are kept by image, not by card: one image may be shown in several sections.
const marks = new Map();
const cards = [...document.querySelectorAll("article")];
const viewer = document.querySelector("dialog");
const saveButton = document.querySelector("#save");
let current = null;
let unsaved = false;

const imageOf = (card) => JSON.stringify([card.dataset.path, card.dataset.frame]);
const membersOf = (element) => [...(element.closest(".cluster")?.querySelectorAll("article") ?? [element])];

function mark(chosen, verdict, label) {
  for (const card of chosen.filter((each) => each.dataset.path)) {
    const { path, frame, digest } = card.dataset;
    const kept = verdict === "id" ? (label ?? marks.get(imageOf(card))?.class ?? "") : "";
    if (verdict) marks.set(imageOf(card), { path, verdict, class: kept, frame, digest });
    else marks.delete(imageOf(card));
  }
  unsaved = marks.size > 0;
  draw();
}

/** Pressing a button again takes the mark back. */
function toggle(chosen, verdict) {
  mark(chosen, chosen.every((card) => marks.get(imageOf(card))?.verdict === verdict) ? null : verdict);
}

function draw() {
  for (const card of cards) {
    const marked = marks.get(imageOf(card));
    const menu = card.querySelector("select");
    card.dataset.mark = marked?.verdict ?? "";
    if (menu && marked?.verdict === "id") {
      // Filled only now: hundreds of cards with a thousand classes each would slow the page.
      if (menu.length === 1) menu.append(document.querySelector("#classes").content.cloneNode(true));
      menu.value = marked.class;
    }
  }
  for (const button of document.querySelectorAll("[data-verdict]")) {
    const pressed = targetsOf(button).every((card) => card.dataset.mark === button.dataset.verdict);
    button.setAttribute("aria-pressed", pressed);
  }
  const known = [...marks.values()].filter((each) => each.verdict === "id").length;
  document.querySelector("#count").textContent = `${known} known, ${marks.size - known} unfamiliar`;
  saveButton.disabled = marks.size === 0;
  viewer.dataset.mark = current?.dataset.mark ?? "";
}

function targetsOf(button) {
  if (viewer.contains(button)) return current ? [current] : [];
  return button.closest("article") ? [button.closest("article")] : membersOf(button);
}

function save() {
  if (!marks.size) return;
  const columns = saveButton.dataset.columns.split(",");
  // An apostrophe keeps a spreadsheet from running a cell as a formula; `teach` takes it off again.
  const cell = (text) => `"${text.replace(/^(?=\s*[-=+@])/, "'").replaceAll('"', '""')}"`;
  const rows = [columns, ...[...marks.values()].map((each) => columns.map((name) => cell(each[name])))];
  // The byte-order mark tells a spreadsheet that this is UTF-8.
  const table = new Blob(["\ufeff", ...rows.map((row) => `${row.join(",")}\r\n`)], { type: "text/csv" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(table), download: "corrections.csv" }).click();
  unsaved = false;
}

function enlarge(card) {
  current = card;
  viewer.querySelector("h3").textContent = card.querySelector("h3").textContent;
  viewer.querySelector(".large").replaceChildren(...card.querySelector(".large").cloneNode(true).childNodes);
  if (!viewer.open) viewer.showModal();
  draw();
}

function move(step) {
  const shown = cards.filter((card) => !card.closest("details:not([open])"));
  const next = shown[shown.indexOf(current) + step] ?? current ?? shown[0];
  if (viewer.open) enlarge(next);
  else next?.focus();
}

document.addEventListener("focusin", ({ target }) => {
  current = target.closest("article") ?? current;
});

document.addEventListener("click", ({ target }) => {
  const card = target.closest("article");
  if (target.dataset.verdict) toggle(targetsOf(target), target.dataset.verdict);
  else if ("suggested" in target.dataset) mark([card], "id", target.dataset.suggested);
  else if (target === saveButton) save();
  else if (viewer.contains(target)) viewer.close();
  else if (card && target.closest(".large")) enlarge(card);
});

document.addEventListener("change", ({ target }) => mark([target.closest("article")], "id", target.value));

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select")) return;
  const key = event.key.toLowerCase();
  const chosen = !current ? [] : event.shiftKey ? membersOf(current) : [current];
  if (key === "arrowright" || key === "arrowleft") move(key === "arrowright" ? 1 : -1);
  else if (key === "i" || key === "o") toggle(chosen, key === "i" ? "id" : "ood");
  else if (key === "l") current?.querySelector("[data-suggested]")?.click();
  else if (key === "s") save();
  else if (key === "enter" && event.target.matches("article")) enlarge(current);
  else return;
  event.preventDefault();
});

viewer.addEventListener("close", () => current.focus());
window.addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
