import type { Problem } from '../diagnostics/problem.js';
import { nearest } from '../diagnostics/suggest.js';
import type { Element } from '../elements/element.js';
import type { Scope } from './scope.js';

/** Says why a tag is unknown, and what to write or load instead. */
export async function unknownTag({ name, position }: Element, { environment }: Scope): Promise<Problem> {
  if (name === 'eliom' || name === 'eliommodule') {
    const hint =
      'Keep the Eliom application running on Ocsigen, on a port of its own, and put a proxy here instead:\n' +
      '<revproxy suburl="(.*)" dest="http://127.0.0.1:8081/\\1" keephost="true"/>';
    return { message: `<${name}> needs OCaml code, which ozoned cannot run`, position, hint };
  }
  const builtIn = await environment.builtInTags();
  const load = (tag: string): string => `Add <extension name="${builtIn.get(tag)}"/> inside <server>.`;
  if (builtIn.has(name))
    return { message: `<${name}> needs an extension that is not loaded`, position, hint: load(name) };
  const guess = nearest(name, ['site', ...environment.tags.keys(), ...builtIn.keys()]);
  const loaded = guess === 'site' || environment.tags.has(guess ?? '');
  const hint = guess
    ? `Did you mean <${guess}>?${loaded ? '' : ` ${load(guess)}`}`
    : 'No loaded extension has it here; "ozoned extensions" lists the tags.';
  return { message: `unknown tag <${name}>`, position, hint };
}
