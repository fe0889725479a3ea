import { locate } from '../../base/diagnostics/position.js';
import type { Problem } from '../../base/diagnostics/problem.js';
import { nearest } from '../../base/diagnostics/suggest.js';
import type { Element } from '../../base/elements/element.js';
import type { Skipped } from '../../config/loader/load-extensions.js';
import { SETTING_NAMES } from '../../config/server-settings.js';
import { OUR_SPELLINGS } from './foreign-names.js';
import type { Scope } from './scope.js';

export const BODY_LIMIT = 'maxrequestbodysize';

/** A tag this short resembles some known one by chance. */
const SHORT_NAME = 4;

const IN_SERVER = ['host', 'extension', 'env'];
const INSIDE_A_HOST: Readonly<Record<string, string>> = {
  host: 'Hosts do not nest: close the one before it.',
  port: 'Move it out of the <host>. To keep a host to one port, write hostfilter="NAME:PORT".',
  servertimeout: 'Move it out of the <host>, or give one <revproxy> or <php> a "timeout".',
  logdir: 'Move it out of the <host>, or write <accesslog file="..."/> here.',
  ssl: 'Move it out of the <site>: it may also stand directly inside a <host>.',
  accesslog: 'Move it out of the <site>: it may also stand directly inside a <host>.',
};

/** Says why a tag is unknown, and what to write or load instead. Says nothing if an earlier error explains it. */
export async function unknownTag({ name, position }: Element, { environment, user }: Scope): Promise<Problem[]> {
  if (name === BODY_LIMIT)
    return [{ message: `<${name}> must stand directly inside <server>, <host> or <site>`, position }];
  if (name === 'expect' && (user || !environment.loadFailed)) {
    const hint = user ? undefined : 'Move it out of the <host>, and name the host in its url.';
    return [{ message: '<expect> must stand directly inside <server>', position, hint }];
  }
  const builtIn = await environment.builtInTags();
  const load = (tag: string): string => `Add <extension name="${builtIn.get(tag)}"/> inside <server>.`;
  if (builtIn.has(name))
    return [{ message: `<${name}> needs an extension that is not loaded`, position, hint: load(name) }];
  // It probably belongs to the extension that could not be loaded.
  if (!user && environment.loadFailed) return [];

  const ours = OUR_SPELLINGS.get(name.toLowerCase().replace(/[_-]/g, ''));
  if (ours) return [{ message: `unknown tag <${name}>`, position, hint: `Write ${ours}.` }];
  if (!user && (SETTING_NAMES.includes(name) || IN_SERVER.includes(name))) {
    const hint = INSIDE_A_HOST[name] ?? 'Move it out of the <host>. It holds for the whole server.';
    return [{ message: `<${name}> must stand directly inside <server>`, position, hint }];
  }

  const skipped = user ? [] : environment.skipped;
  const known = ['site', ...environment.tags.keys(), ...builtIn.keys()];
  const guess = skipped.length > 0 && name.length < SHORT_NAME ? undefined : nearest(name, known);
  const isAvailable = guess === 'site' || environment.tags.has(guess ?? '') || environment.loadsAnyBuiltIn;
  const hints = [
    ...(guess ? [`Did you mean <${guess}>?${isAvailable ? '' : ` ${load(guess)}`}`] : []),
    ...(skipped.length > 0 ? [skippedHint(skipped)] : []),
  ];
  const hint = hints.join('\n') || 'No loaded extension has it here; "ozoned extensions" lists the tags.';
  return [{ message: `unknown tag <${name}>`, position, hint }];
}

function skippedHint(skipped: readonly Skipped[]): string {
  const names = skipped.map(({ name, position }) => `${name} (line ${locate(position).line})`).join(', ');
  return `It may belong to OCaml code that was skipped: ${names}. Remove the tag, or write that extension again in JavaScript.`;
}
