/** Finds a `<site path>` or a `hostfilter` that is written in another server's syntax, and so matches no real request. */
import { basename } from 'node:path';
import type { Position } from '../../base/diagnostics/position.js';
import type { Problem } from '../../base/diagnostics/problem.js';
import { attributePosition, type Element } from '../../base/elements/element.js';
import type { Placed } from '../outline.js';
import { mayRespond } from './responders.js';
import type { Scope } from './scope.js';

type Mistake = Pick<Problem, 'message' | 'hint'>;

const NGINX_MODIFIER = /^(?:=|\^?~\*?)\s+/;
const PATTERN_SYNTAX = /[*|\\]|^\^|\$$|\.\+|\{[^{}]*\}|\/:[a-z]/;
const ORIGIN = /^https?:\/\/[^/]*/i;
const SEPARATOR = /\s*[,;]\s*|\s+(?=\/)/;
/** What is left of `^/admin/.*$`, `admin/**` or `admin(/|$)` without the syntax. */
const ONE_FOLDER = /^\^?\/?((?:[\p{L}\p{N}_~ -]|\\?\.(?![*+])|\/(?=\w))+)(?:\/?\.?\*+|\/|\(\/(?:\.\*|\|\$)\)\??)?\$?$/u;

/** `steps` are those inside the site. A character that is written as a percent escape is taken to be meant. */
export async function mistakenSite(site: Element, steps: readonly Placed[], scope: Scope): Promise<Problem[]> {
  const attribute = site.attributes.path === undefined ? 'dir' : 'path';
  const written = site.attributes[attribute] ?? '';
  const protection = steps.some(mayRefuse);
  const mistake = (await misspelled(written, scope)) ?? (await misplaced(written, protection, scope));
  return mistake ? [{ ...mistake, position: attributePosition(site, attribute), protection }] : [];
}

/** A step that declares nothing about itself, such as `<stop/>`, may be there to refuse. */
function mayRefuse(step: Placed): boolean {
  return step.traits.protects !== undefined || (mayRespond(step) && !step.traits.serves && !step.traits.responds);
}

/** Whether a user has that folder below the enclosing site. */
async function userHas(path: string, { user, sitePath, environment }: Scope): Promise<boolean> {
  return user !== undefined && environment.exists(`${user.localPath}/${sitePath.slice(user.prefix.length)}${path}/`);
}

const write = (path: string): string => `Write <site path="${path.replace(/^\/+|\/$/g, '')}">.`;

async function misspelled(written: string, scope: Scope): Promise<Mistake | undefined> {
  const mistake = foreignSyntax(written);
  return mistake && !(await userHas(written, scope)) ? mistake : undefined;
}

function foreignSyntax(written: string): Mistake | undefined {
  const because = (why: string, hint: string): Mistake => ({
    message: `"${written}" is taken literally: ${why}`,
    hint,
  });
  if (ORIGIN.test(written)) return because('a <site> has a path, not a URL', write(written.replace(ORIGIN, '')));
  if (NGINX_MODIFIER.test(written) || PATTERN_SYNTAX.test(written)) {
    const bare = written.replace(NGINX_MODIFIER, '');
    const folder = /^\/?\.?\*+$/.test(bare) ? '' : ONE_FOLDER.exec(bare)?.[1]?.replaceAll('\\', '');
    const hint =
      folder === undefined || bare.startsWith('\\.')
        ? 'Write one <site> for each folder, or test a pattern with <if><path regexp="..."/>.'
        : `${write(folder)} It covers everything below that path.`;
    return because('the path of a <site> has no wildcards or patterns', hint);
  }
  if (/[?#]/.test(written)) {
    const hint = `${write(written.replace(/[?#].*/s, ''))} Test a query with <if><query regexp="..."/>.`;
    return because('the path of a <site> has no query or fragment', hint);
  }
  if (!SEPARATOR.test(written)) return undefined;
  const sites = written.split(SEPARATOR).map((name) => `<site path="${name.replace(/^\//, '')}">`);
  return because(
    'a <site> has one path',
    `Write ${sites.join(' and ')}, or ${encodeURIComponent(written)} for one name.`,
  );
}

/** A path that starts with what the paths of its place leave out. */
async function misplaced(written: string, protects: boolean, scope: Scope): Promise<Mistake | undefined> {
  const { user, sitePath, environment } = scope;
  const path = `${written.replace(/^\/+|\/+$/g, '')}/`;
  const isAbsolute = written.startsWith('/');
  const applies = `so it applies to ${sitePath}${path}`;
  const starts: [start: string, what: string][] = [];
  // `<site path="a"><site path="a">` may well be meant, unless a slash or the user's folder shows that it is not.
  if (isAbsolute || (user && protects)) {
    starts.push([sitePath.slice(1), 'the path of the site around it']);
    starts.push([sitePath.slice(user?.prefix.length ?? 1), 'the path of the site around it']);
  }
  if (user && sitePath === user.prefix) {
    const folder = basename(user.localPath);
    starts.length = 0;
    starts.push([user.prefix.slice(1), 'the prefix'], [`${basename(user.prefix)}/`, 'the prefix']);
    if (user.prefix === '/') starts.push([/^~[^/]+\//.exec(path)?.[0] ?? '', 'the prefix']);
    for (const name of [user.localPath.slice(1), `~/${folder}`, folder])
      starts.push([`${name}/`, 'the name of the folder']);
  }
  for (const [start, what] of starts) {
    if (start === '' || !path.startsWith(start) || (await userHas(start, scope))) continue;
    return { message: `this <site> repeats ${what}, ${applies}`, hint: write(path.slice(start.length)) };
  }
  if (user || !protects || !isAbsolute || path.split('/').length < 3) return undefined;
  if (!(await environment.exists(`/${path}`))) return undefined;
  const hint = `Write the path that the folder has in URLs. If that is ${sitePath}${path}, leave out the first slash.`;
  return { message: `this <site> names a folder on disk, ${applies}`, hint };
}

export function mistakenHostNames(filter: string, position: Position): Problem[] {
  const names = filter.split(/\s+/);
  return names.flatMap((name) => {
    const meant = name === '_' || name === '.*' ? '*' : name.replace(/^\.\*(?=\.)/, '*').replace(/^\.(.+)/, '$1 *.$1');
    if (meant === name || names.includes('*')) return [];
    return [{ message: `"${name}" in hostfilter matches no real host name`, position, hint: `Write "${meant}".` }];
  });
}
