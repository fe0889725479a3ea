/** Tells from the elements of an `<if>` whether it is there to protect something. */
import type { Context, Element } from 'ozoned';
import { sampleOf } from 'ozoned/toolkit';

/** Headers that choose between representations. A test on any other may be a test for a secret. */
const NEGOTIATING = /^(accept(-.*)?|user-agent|host|origin|sec-(ch|fetch)-.*|save-data|x-forwarded-proto)$/i;
const REFUSING = new Set(['forbidden', 'notfound', 'authbasic', 'authsession', 'authrequest', 'clientcert']);
const INDEX = 'index.html';

/** Whether a condition depends on the client's address, or on a header that may hold a secret. */
export function restricts({ name, attributes, children }: Element): boolean {
  return name === 'ip' || (name === 'header' && !NEGOTIATING.test(attributes.name ?? '')) || children.some(restricts);
}

export function negates({ name, children }: Element): boolean {
  return name === 'not' || children.some(negates);
}

export function refuses(steps: readonly Element[]): boolean {
  return steps.some(({ name, children }) => REFUSING.has(name) || (name !== 'site' && refuses(children)));
}

/** A folder's URL serves its index, so a `<path>` that guards `st/index.html` must match `st/` too. */
export async function warnOfIndexBypass(condition: Element, guardsIfTrue: boolean, context: Context): Promise<void> {
  const { name, attributes, children } = condition;
  for (const child of children) await warnOfIndexBypass(child, name === 'not' ? !guardsIfTrue : guardsIfTrue, context);
  const source = attributes.regexp;
  if (name !== 'path' || !guardsIfTrue || !source || !/index|html/.test(source)) return;
  const pattern = context.pattern(source);
  await pattern.ready?.();
  const sample = sampleOf(pattern);
  const folder = sample.slice(0, sample.lastIndexOf('/') + 1);
  const index = [sample, folder + INDEX].find((path) => /(^|\/)index\.\w+$/.test(path) && pattern.test(path));
  if (index === undefined || pattern.test(folder)) return;
  context.warn(`this <path> guards "${index}", but a request for its folder gets the same file`, {
    element: condition,
    hint: `Match the folder too: regexp="${folder}|${source}".`,
    protection: true,
  });
}
