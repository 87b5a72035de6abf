// The inputs for a block's settings. They show what the chain holds, whoever set it.

import { element, rebuild, setText, show } from "./dom.js";

const NOTICE_MS = 6000;
const rowParts = new WeakMap();

// `submit(key, value)` resolves to the sweep from which the value holds, or rejects with the refusal.
export function drawControls(parent, owner, controls, submit) {
  const recipe = controls.map(({ value, ...declared }) => declared);
  const rows = rebuild(parent, [owner, recipe], () => controls.map((control) => row(owner, control, submit)));
  controls.forEach((control, index) => rowParts.get(rows[index]).follow(control.value));
}

function row(owner, control, submit) {
  const key = `${owner}.${control.name}`;
  const notice = element("p", { className: "notice", role: "status", hidden: true });
  const field = control.kind === "choice" ? choiceField(control) : numberField(control);
  let [held, pending, timer] = [control.value, 0, 0];

  async function change(value) {
    pending++;
    clearTimeout(timer);
    field.write(value);
    try {
      const sweep = await submit(key, value);
      held = value;
      tell(`holds from sweep ${sweep}`, false);
      timer = setTimeout(() => show(notice, false), NOTICE_MS);
    } catch (refusal) {
      tell(refusal.message, true);
    }
    if (--pending === 0) field.write(held);
  }

  function tell(text, refused) {
    setText(notice, text);
    notice.classList.toggle("refused", refused);
    show(notice, true);
  }

  field.onChange(change);
  Object.assign(field.input, { name: key, id: `control-${key}`, ariaLabel: key });
  const unit = control.unit && !control.name.endsWith(`_${control.unit.toLowerCase()}`) ? ` (${control.unit})` : "";
  const label = element("label", { htmlFor: field.input.id }, control.name + unit);
  const made = element("div", { className: "control", title: control.description }, label, field.whole, notice);
  made.classList.toggle("folded", !control.leading);
  rowParts.set(made, {
    follow(value) {
      held = value;
      if (!pending && !field.isEdited()) field.write(value);
    },
  });
  return made;
}

function choiceField({ choices }) {
  const input = element("select", {}, ...choices.map((choice) => element("option", {}, String(choice ?? "unset"))));
  return {
    input,
    whole: input,
    isEdited: () => false,
    write(value) {
      if (input.selectedIndex !== choices.indexOf(value)) input.selectedIndex = choices.indexOf(value);
    },
    onChange: (change) => input.addEventListener("change", () => change(choices[input.selectedIndex])),
  };
}

function numberField(control) {
  const input = element("input", { type: "text", autocomplete: "off", placeholder: control.optional ? "unset" : "" });
  const [less, more] = [["−", "Lower"], ["+", "Raise"]].map(([sign, verb]) =>
    element("button", { ariaLabel: `${verb} ${control.name}` }, sign));
  let written = "";
  return {
    input,
    whole: element("span", { className: "stepper" }, less, input, more),
    isEdited: () => input.value !== written,
    write(value) {
      const tiny = typeof value === "number" && value !== 0 && Math.abs(value) < 0.01;
      written = tiny ? value.toExponential() : String(value ?? "");
      if (input.value !== written) input.value = written;
    },
    onChange(change) {
      input.addEventListener("change", () => change(parse(input.value)));
      less.onclick = () => change(step(control, Number(input.value) || 0, -1));
      more.onclick = () => change(step(control, Number(input.value) || 0, 1));
    },
  };
}

// What is no number goes to the server as it is, for the refusal to quote.
function parse(text) {
  const number = Number(text.replace("−", "-"));
  return text.trim() === "" ? null : Number.isFinite(number) ? number : text;
}

// Decibels step by 5 and small probabilities by a decade; other numbers step in their first digit.
function step({ kind, unit, name }, value, direction) {
  if (kind === "integer") return value + direction;
  if (unit === "dB") return Number((value + 5 * direction).toPrecision(12));
  if (name.startsWith("false_")) return Number((value * 10 ** direction).toPrecision(12));
  const size = value ? 10 ** Math.floor(Math.log10(Math.abs(value) * (value * direction < 0 ? 0.999 : 1.001))) : 1;
  return Number((value + size * direction).toPrecision(12));
}
