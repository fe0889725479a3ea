import { site } from '../support/site.js';

/** A server whose one host runs these steps in order, as the tags `<s0/>`, `<s1/>`, ... of the extension `probe`. */
export function withSteps(steps, { host, ...parts } = {}) {
  const tags = Object.fromEntries(steps.map((step, index) => [`s${index}`, { create: () => step }]));
  const all = steps.map((_, index) => `<s${index}/>`).join('');
  return site({ extensions: [{ name: 'probe', tags }], host: host ?? all, ...parts });
}

/** A server that answers every request with what `make` returns. */
export const answering = (make, parts) =>
  withSteps([{ handle: (request) => ({ kind: 'found', response: make(request) }) }], parts);

/** The message with which a configuration is refused. */
export const refusal = (parts) =>
  site(parts).then(
    () => 'the configuration was accepted',
    (error) => (error.name === 'ConfigError' ? error.message : Promise.reject(error)),
  );
