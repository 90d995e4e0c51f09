"use strict";

const SHOWN = 15;
const query = document.getElementById("query");
const filter = document.getElementById("filter");
const matches = document.getElementById("matches");

async function unpack() {
  const bytes = Uint8Array.from(atob(document.getElementById("packed").textContent), (c) => c.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const vocabularies = await new Response(stream).json();
  for (const vocabulary of vocabularies) {
    const { texts, uses } = vocabulary;
    vocabulary.folded = texts.map((text) => text.toLowerCase());
    vocabulary.ranked = [...texts.keys()].filter((id) => texts[id]).sort((a, b) => uses[b] - uses[a]);
  }
  return vocabularies;
}

// Strings go in through append, which makes text nodes, so no token is ever read as markup.
function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function row(tag, token, id, uses) {
  return element("tr", "", element(tag, "", token), element(tag, "number", id), element(tag, "number", uses));
}

function find({ name, texts, folded, kinds, uses, ranked }, wanted, kind) {
  const fits = (id) => kind === "all" || (kind === "unused" ? !uses[id] && kinds[id] !== "special" : kinds[id] === kind);
  const found = ranked.filter((id) => folded[id].includes(wanted) && fits(id));
  const isExact = (id) => folded[id].trim() === wanted.trim();
  const shown = wanted ? [...found.filter(isExact), ...found.filter((id) => !isExact(id))] : found;
  const rows = shown.slice(0, SHOWN).map((id) =>
    row("td", element("span", `token ${kinds[id]}`, texts[id]), String(id), uses[id].toLocaleString("en")));
  const count = `${found.length.toLocaleString("en")} ${found.length === 1 ? "match" : "matches"}`;
  return element("div", "",
    element("h4", "", name, " ", element("small", "", count)),
    rows.length ? element("table", "", row("th", "Token", "Id", "Uses"), ...rows) : "");
}

unpack().then((vocabularies) => {
  const update = () => matches.replaceChildren(
    ...vocabularies.map((vocabulary) => find(vocabulary, query.value.toLowerCase(), filter.value)));
  query.addEventListener("input", update);
  filter.addEventListener("change", update);
  update();
}).catch((error) => matches.replaceChildren(`This browser could not unpack the vocabularies: ${error}`));
