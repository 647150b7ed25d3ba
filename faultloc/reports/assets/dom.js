// Building elements. Strings only ever become text nodes.

const byId = (id) => document.getElementById(id);
const number = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** `make("p.dim", "text", element, false)`: an element with classes and children, less the empty ones. */
function make(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  for (const child of children.flat()) if (child) element.append(child);
  return element;
}

function button(selector, label, action) {
  const element = make(selector, label);
  element.addEventListener("click", action);
  return element;
}

const capitalised = (text) => text.replace(/^[a-z](?=[a-z]*(?: |$))/, (letter) => letter.toUpperCase());

/** A sentence in which `quoted` parts are set as code. */
function sentence(text) {
  const parts = text.split(/`([^`]+)`/);
  parts[0] = capitalised(parts[0]);
  return parts.map((part, position) => (position % 2 ? make("code", part) : part));
}
