import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import type { Context } from 'ozoned';
import { normalizeAddress, type Problem } from 'ozoned/toolkit';
import { type Issuer, LETS_ENCRYPT, LOCAL } from './issuer.js';

const LABEL = /^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/;
const PRIVATE_NAME = /^[^.]*$|\.(localhost|local|internal|test|example|invalid|home\.arpa)$/;
const MAX_NAME_LENGTH = 253;

/** The names and addresses of the host's `hostfilter` that can have a certificate. Warns of the others. */
export function readNames(issuer: Issuer, context: Context): string[] {
  const written = [...new Set(context.host.filter.split(/\s+/).map(normalize))];
  // `*` may be there to admit the names that other tags provide, which are not known yet.
  const names = context.provided('hostNames').size > 0 ? written.filter((name) => name !== '*') : written;
  const obstacles = names.flatMap((name) => obstacle(name, issuer) ?? []);
  const usable = names.filter((name) => !obstacle(name, issuer));
  if (usable.length === 0 && names.length === written.length) {
    context.fail(`the host's "hostfilter" names nothing that can have a certificate: ${obstacles.join('; ')}`, {
      hint: 'Write <host hostfilter="example.org www.example.org">.',
    });
  }
  const wildcard = usable.find((name) => name.startsWith('*.'));
  if (wildcard && issuer.directory !== LOCAL && !issuer.dns) {
    context.fail(`the wildcard ${wildcard} needs the DNS challenge`, {
      hint: 'Add dns="MODULE", or list the names one by one.',
    });
  }
  for (const why of obstacles) context.warn(`<acme> leaves out a name of "hostfilter": ${why}`);
  return usable;
}

/** The names that other tags add to the host, as `<userdirs domains>` does. Call it once all hosts are compiled. */
export function providedNames(context: Context): string[] {
  return [...context.provided('hostNames').values()].flatMap((namesOf) => namesOf(context.host, context));
}

export const canHaveCertificate = (name: string, issuer: Issuer): boolean => !obstacle(name, issuer);

/** The warnings that `readNames` has to leave for later. */
export function auditProvidedNames(issuer: Issuer, position: Problem['position'], context: Context): Problem[] {
  if (context.provided('hostNames').size === 0) return [];
  const provided = providedNames(context);
  const written = context.host.filter.split(/\s+/).map(normalize);
  const names = provided.length > 0 ? provided : written.filter((name) => name === '*');
  const obstacles = names.flatMap((name) =>
    name !== '*' && written.includes(name) ? [] : (obstacle(name, issuer) ?? []),
  );
  return obstacles.map((why) => ({ message: `<acme> leaves out a name: ${why}`, position }));
}

/** A word of a `hostfilter` without its port, as a client sends it. */
function normalize(word: string): string {
  const name = word.toLowerCase().replace(/\.?(:(\d+|\*))?$/, '');
  const labels = name.split('.').map((label) => (/^\p{ASCII}*$/u.test(label) ? label : domainToASCII(label)));
  return normalizeAddress(name.replace(/^\[(.*)\]$/, '$1')) ?? labels.join('.');
}

function obstacle(name: string, { directory }: Issuer): string | undefined {
  if (isIP(name)) return directory === LOCAL ? undefined : `the address ${name} needs directory="local"`;
  const domain = name.replace(/^\*\./, '');
  if (name.length > MAX_NAME_LENGTH || !domain.split('.').every((label) => LABEL.test(label))) {
    return `"${name}" is neither a DNS name nor of the form *.example.org`;
  }
  if (directory === LETS_ENCRYPT && PRIVATE_NAME.test(domain)) {
    return `${name} is not a public name, so it needs directory="local"`;
  }
  return undefined;
}
