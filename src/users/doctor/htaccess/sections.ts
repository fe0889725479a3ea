import { isAccessLine } from './access.js';
import type { Folder, Line } from './folder.js';
import type { Directive } from './parse.js';
import { globPattern } from './patterns.js';
import { refusesVisitors } from './redirects.js';
import { isHarmless } from './settings.js';

/** The modules that a host with per-user sites is taken to have had. */
const MODULES =
  /^(access_compat|alias|auth_basic|authn_(core|file)|authz_(core|host|user|groupfile)|autoindex|cgid?|deflate|dir|env|expires|filter|headers|mime|negotiation|php\d*|rewrite|setenvif|ssl|userdir|version)$/;
const VERSION = '2.4.99';

type Sections = Pick<Line, 'files' | 'limit'>;

/** The lines that Apache 2.4 follows, without the sections that only say where they apply. */
export function linesInForce(directives: readonly Directive[], folder: Folder, around: Sections = {}): Line[] {
  return directives.flatMap((directive): Line[] => {
    const { name, args, children } = directive;
    if (!name.startsWith('<') || name.startsWith('<require')) return [{ ...directive, ...around }];
    if (/^<files(match)?$/.test(name) && !around.files && args.length === (args[0] === '~' ? 2 : 1)) {
      const last = args.at(-1) ?? '';
      const pattern = name === '<files' && args[0] !== '~' ? globPattern(last) : last;
      return linesInForce(children, folder, { ...around, files: { section: directive, pattern } });
    }
    if (/^<limit(except)?$/.test(name) && !around.limit) {
      return linesInForce(children, folder, { ...around, limit: directive });
    }
    const holds = outcomeOf(directive);
    if (holds) return linesInForce(children, folder, around);
    for (const inner of leavesOf(directive)) {
      const guards = isAccessLine(inner) || refusesVisitors(inner);
      const why = `it depends on ${directive.text}`;
      if (holds === false) {
        if (guards) folder.remark(inner, `Apache 2.4 skips it too, since ${why}`);
      } else if (guards || !isHarmless(inner)) folder.close(inner, why);
      else folder.remark(inner, why);
    }
    return [];
  });
}

const leavesOf = ({ children }: Directive): Directive[] =>
  children.flatMap((child) => (child.name.startsWith('<') ? leavesOf(child) : child));

/** Undefined if only the old server could tell. */
function outcomeOf({ name, args }: Directive): boolean | undefined {
  if (name === '<ifmodule') {
    const module = (args[0] ?? '').replace(/^!?(mod_)?|\.c$|_module$/g, '');
    return MODULES.test(module) ? !args[0]?.startsWith('!') : undefined;
  }
  const [, negated, operator = '', version] = /^(!?)([<>]?=?)\s*(\d+(\.\d+)?)$/.exec(args.join(' ')) ?? [];
  if (name !== '<ifversion' || !version || !/[<>]/.test(operator)) return undefined;
  const isNewer = VERSION.localeCompare(version, 'en', { numeric: true }) > 0;
  return (operator.startsWith('>') === isNewer) !== (negated === '!');
}
