"use strict";

const index = JSON.parse(document.getElementById("index").textContent);
const search = document.getElementById("search");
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
    card.hidden = hits.some((each) => !each.length);
    matches.hidden = card.hidden || !found.length;
    matches.replaceChildren(...(matches.hidden ? [] : found.slice(0, MOST_LISTED).map(chip)));
    const strength = hits.reduce(
      (product, each) => product * Math.max(0, ...each.map(([, loading]) => loading)), 1);
    return { card, strength };
  });
  results.sort((a, b) => b.strength - a.strength);
  list.replaceChildren(...results.map(({ card }) => card));
  const visible = cards.filter((card) => !card.hidden).length;
  document.getElementById("found").textContent = wanted.length
    ? `${visible} of ${cards.length}${visible > 1 ? ", strongest match first" : ""}`
    : `${cards.length} in all, heaviest first`;
}

// A link must reach its card even if the search hides it.
document.addEventListener("click", (event) => {
  const link = event.target.closest('a[href^="#component-"]');
  if (link && document.querySelector(link.getAttribute("href")).hidden) {
    search.value = "";
    update();
  }
});
search.addEventListener("input", update);
update();
