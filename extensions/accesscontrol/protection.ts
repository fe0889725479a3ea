/** Tells from the elements of an `<if>` whether it is there to protect something. */
import type { Element } from 'ozoned';

/** Headers that choose between representations. A test on any other may be a test for a secret. */
const NEGOTIATING = /^(accept(-.*)?|user-agent|host|origin|sec-(ch|fetch)-.*|save-data|x-forwarded-proto)$/i;
const REFUSING = new Set(['forbidden', 'notfound', 'drop', 'authbasic', 'authsession', 'authrequest', 'clientcert']);
const WITHHOLDING = new Set(['hidefile', 'forbidfile', 'stop', 'nextsite', 'nexthost']);

/** Whether a condition depends on the client's address, or on a header that may hold a secret. */
export function restricts({ name, attributes, children }: Element): boolean {
  return name === 'ip' || (name === 'header' && !NEGOTIATING.test(attributes.name ?? '')) || children.some(restricts);
}

/** Whether anything at all would be open if these steps did not run. */
export function protects(steps: readonly Element[]): boolean {
  return steps.some(({ name, children }) => REFUSING.has(name) || WITHHOLDING.has(name) || protects(children));
}
