// Searching and paging only hide rows. No text ever becomes markup.
"use strict";

// Before the tables are parsed, so that the browser never lays out their thousands of later rows.
document.documentElement.classList.add("scripted");

document.addEventListener("DOMContentLoaded", () => {
  const page = Number(document.body.dataset.page);
  const search = document.getElementById("search");
  const number = (count) => count.toLocaleString("en");

  function paged(holder) {
    const rows = [...holder.querySelector("tbody").rows];
    const footer = holder.appendChild(document.createElement("p"));
    const count = footer.appendChild(document.createElement("span"));
    const more = footer.appendChild(document.createElement("button"));
    footer.className = "count";
    more.textContent = "Show more";
    let texts, matches = rows, shown = page;

    function draw() {
      matches.forEach((row, index) => row.classList.toggle("later", index >= shown));
      more.hidden = matches.length <= shown;
      footer.hidden = more.hidden && matches.length === rows.length;
      const matching = matches.length === rows.length ? "rows" : "matching rows";
      count.textContent = `${number(Math.min(shown, matches.length))} of ${number(matches.length)} ${matching}`;
    }

    more.addEventListener("click", () => {
      shown *= 4;
      draw();
    });
    draw();
    return (words) => {
      texts ??= rows.map((row) => [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase());
      matches = rows.filter((row, index) => {
        const match = words.every((word) => texts[index].includes(word));
        if (row.hidden === match) row.hidden = !match;
        return match;
      });
      shown = page;
      draw();
      return matches.length;
    };
  }

  const filters = [...document.querySelectorAll(".rows")].map(paged);
  search.addEventListener("input", () => {
    const query = search.value.trim();
    // The tables show the home account's roles by name, and people paste whole ARNs.
    const words = query.replaceAll(document.body.dataset.homeRole, "").toLowerCase().split(/\s+/).filter(Boolean);
    const found = filters.reduce((sum, filter) => sum + filter(words), 0);
    document.body.classList.toggle("searching", query !== "");
    document.getElementById("query").textContent = query && `Rows that match “${query}”: ${number(found)}`;
  });
});
