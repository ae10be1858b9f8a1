"use strict";

const index = JSON.parse(document.getElementById("index").textContent);
const search = document.getElementById("search");
const [ranking, sort, stable] = ["ranking", "sort", "stable"].map((id) => document.getElementById(id));
const list = document.getElementById("cards");
const cards = [...list.children];
const MOST_LISTED = 6;

// Case and Latin accents do not matter: "zurich" finds "Zürich".
const plain = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase().trim();
const texts = index.labels.map(([, label]) => plain(label));

function terms(query) {
  const whole = plain(query);
  if (!whole) return [];
  // A label may itself hold a comma.
  if (texts.some((text) => text.includes(whole))) return [whole];
  return whole.split(",").map((term) => term.trim()).filter(Boolean);
}

function percent(share) {
  return share < 0.0005 ? "<0.1%" : `${(100 * share).toFixed(share < 0.0995 ? 1 : 0)}%`;
}

function chip([number, loading]) {
  const [mode, label] = index.labels[number];
  const element = document.createElement("mark");
  const name = document.createElement("bdi");
  name.textContent = label;
  element.append(`${mode}: `, name, ` ${percent(loading)}`);
  return element;
}

function update() {
  const wanted = terms(search.value);
  const results = cards.map((card, component) => {
    const hits = wanted.map((term) =>
      index.components[component].filter(([number]) => texts[number].includes(term)));
    const found = [...new Set(hits.flat())].sort((a, b) => b[1] - a[1]);
    const matches = card.querySelector(".matches");
    card.hidden = hits.some((each) => !each.length) || (stable.checked && !("stable" in card.dataset));
    matches.hidden = card.hidden || !found.length;
    matches.replaceChildren(...(matches.hidden ? [] : found.slice(0, MOST_LISTED).map(chip)));
    const strength = hits.reduce(
      (product, each) => product * Math.max(0, ...each.map(([, loading]) => loading)), 1);
    return { card, strength };
  });
  const byStability = sort.value === "stability";
  results.sort((a, b) =>
    byStability ? b.card.dataset.stability - a.card.dataset.stability : b.strength - a.strength);
  // Moving cards is slow, so those that are hidden or already in order stay where they are.
  const ordered = results.map(({ card }) => card).filter((card) => !card.hidden);
  const present = [...list.children].filter((card) => !card.hidden);
  if (ordered.some((card, place) => card !== present[place])) list.append(...ordered);
  const first = byStability ? "most stable" : wanted.length ? "strongest match" : "heaviest";
  document.getElementById("found").textContent =
    `${present.length} of ${cards.length}${present.length > 1 ? `, ${first} first` : ""}`;
}

// A link must reach its card even if the search hides it.
document.addEventListener("click", (event) => {
  const link = event.target.closest('a[href^="#component-"]');
  if (link && document.querySelector(link.getAttribute("href")).hidden) {
    search.value = "";
    stable.checked = false;
    update();
  }
});
for (const control of [search, sort, stable]) control.addEventListener("input", update);
const showRanking = () => list.classList.toggle("distinctive", ranking.value !== "share");
ranking.addEventListener("input", showRanking);
showRanking();
update();
