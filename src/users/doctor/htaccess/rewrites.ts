/**
 * After a rewrite in an `.htaccess`, Apache starts the request again, so that it meets the access rules of its new URL.
 * A `<rewrite>` without `continue` does the same. Only the deepest folder with lines of mod_rewrite has its rules run.
 */
import { type Folder, isBelow, type Line } from './folder.js';
import { type Directive, refuse } from './parse.js';
import { beforeQuery, inFolder, matches, pathMatches, quote, whole } from './patterns.js';
import {
  addRefusal,
  keepingQuery,
  nextGroup,
  redirectTag,
  refusesVisitors,
  statusOf,
  withGroups,
} from './redirects.js';
import { conditionsOf, flagsOf } from './rewrite-conditions.js';
import { and, type Condition, not, or, type Tag, tag, when } from './xml.js';

const LONG_FLAGS: Record<string, string> = {
  last: 'l',
  nocase: 'nc',
  redirect: 'r',
  forbidden: 'f',
  gone: 'g',
  qsappend: 'qsa',
  qsdiscard: 'qsd',
  noescape: 'ne',
  passthrough: 'pt',
  env: 'e',
};
const KNOWN_FLAG = /^(l|end|nc|r|f|g|qsa|qsd|ne|pt|b|ns|dpi)$/;
/** A rule that depends on these may be there to keep somebody out. */
const IDENTITY = /REMOTE_|COOKIE|SSL|AUTH|TIME|^expr$/i;
const VARIABLES: Record<string, string> = {
  HTTP_HOST: '$h(Host)',
  SERVER_NAME: '$r(host)',
  REQUEST_URI: '$r(path)',
  REQUEST_SCHEME: '$r(scheme)',
  QUERY_STRING: '$r(query)',
};

/** What the rules so far leave to the later ones. */
interface Progress {
  reaches: Condition;
  onlyMissing: boolean;
  /** A rule without a translation that may end the rewriting. */
  unknown?: Directive;
}

export const isRewriteLine = ({ name }: Directive): boolean => /^rewrite(engine|base|cond|rule)$/.test(name);

export function translateRewrites(folder: Folder, all: readonly Folder[]): void {
  const lines = folder.lines.filter(isRewriteLine);
  const engine = all
    .filter((one) => one === folder || isBelow(folder, one))
    .flatMap((one) => one.lines)
    .findLast(({ name }) => name === 'rewriteengine');
  const own = all.filter((one) => isBelow(one, folder) && one.lines.some(isRewriteLine));
  const progress: Progress = {
    reaches: not(
      or(
        ...own
          .filter((one) => !own.some((outer) => isBelow(one, outer)))
          .map(({ path }) => inFolder(path.slice(folder.path.length))),
      ),
    ),
    onlyMissing: false,
  };
  let conditions: Line[] = [];
  for (const line of lines) {
    if (line.name === 'rewritecond') conditions.push(line);
    if (line.name !== 'rewriterule') continue;
    const guards = refusesVisitors(line) || conditions.some(({ args }) => IDENTITY.test(args[0] ?? ''));
    const isTranslated = folder.attempt(line, guards, () => {
      if (engine?.args[0]?.toLowerCase() !== 'on') refuse('there is no "RewriteEngine On"');
      translateRule(line, conditions, folder, progress);
      return true;
    });
    const skipsOthers = flagsOf(line).some(
      (flag) => /^(c|chain|s=.*|skip=.*)$/.test(flag) || (line.args[1] === '-' && /^(l|last|end)$/.test(flag)),
    );
    if (!isTranslated && skipsOthers) progress.unknown ??= line;
    conditions = [];
  }
  for (const line of conditions) folder.remark(line, 'no RewriteRule follows it');
}

function translateRule(line: Line, before: readonly Line[], folder: Folder, progress: Progress): void {
  const [written = '', target = refuse('it names no target')] = line.args;
  if (line.files) refuse('it stands in a <Files>');
  if (line.args.length > 3 && !line.args[3]?.startsWith('#')) refuse('Apache does not accept it either');
  // Scripts are given this header without a rule.
  if (target === '-' && /^\[E=HTTP_AUTHORIZATION:%\{HTTP:Authorization\}\]$/i.test(line.args[2] ?? '')) return;
  const flags = new Map(
    flagsOf(line).map((flag) => {
      const [name = '', value] = flag.split('=');
      return [LONG_FLAGS[name] ?? name, value];
    }),
  );
  for (const flag of flags.keys())
    if (!KNOWN_FLAG.test(flag)) refuse(`the flag ${String(flag).toUpperCase()} has no translation`);
  if (progress.unknown) refuse(`it depends on line ${progress.unknown.line}`);
  const base = folder.prefix + folder.path;
  const isNegated = written.startsWith('!');
  const source = (flags.has('nc') ? '(?i)' : '') + written.replace(/^!/, '');
  if (/^\^\/(?![?*])/.test(written)) refuse('in an .htaccess, a pattern that starts with a slash never matches');
  const onPath = isNegated ? not(pathMatches(source)) : pathMatches(source);
  const { holds, exists, ending } = conditionsOf(before, base);
  const testsFile = exists !== undefined || ending !== undefined;
  const applies = and(progress.reaches, holds);
  const status = flags.has('f') ? '403' : flags.has('g') ? '410' : statusOf(flags.get('r') ?? '302');

  if (refusesVisitors(line)) {
    if (testsFile || progress.onlyMissing)
      folder.remark(line, 'its translation refuses whether or not the file exists');
    addRefusal(folder, line, and(applies, onPath), status);
    return;
  }
  if (target === '-') {
    if (!flags.has('l') && !flags.has('end')) return;
    if (exists && !ending && holds === true && onPath === true) progress.onlyMissing = true;
    else if (testsFile) refuse('rules cannot test that a file exists');
    else progress.reaches = and(progress.reaches, not(and(holds, onPath)));
    return;
  }
  if (exists || (ending && !target.endsWith(`$1${ending}`))) refuse('rules cannot test that a file exists');

  const own = isNegated ? undefined : beforeQuery(source);
  if (own === undefined && /\$\d/.test(target)) refuse('its pattern has $ inside a group');
  const url = urlOf(target, folder);
  const forms = withQuery(own ?? '[^?]*', url, flags);
  const isFallback = testsFile || progress.onlyMissing;
  let condition = and(applies, own !== undefined || onPath);
  let steps: Tag[];
  if (flags.has('r') || /^[\w$()]+:\/\//.test(url)) {
    steps = forms.map(([suburl, dest]) => redirectTag({ suburl, dest }, status));
  } else {
    if (!url.startsWith(folder.prefix)) refuse(`a rewrite cannot leave ${folder.prefix}`);
    steps = forms.map(([regexp, to]) => tag('rewrite', { regexp, url: to.slice(folder.prefix.length) }));
    const result = url.startsWith(base) ? url.slice(base.length).replace(/\?.*/s, '') : undefined;
    const sample = result?.replace(/\\\d/g, 'a');
    const meets = ({ name, args: [pattern = ''] }: Directive): boolean =>
      name === 'rewriterule' &&
      sample !== undefined &&
      matches(whole(pattern.replace(/^!/, '')), sample) !== pattern.startsWith('!');
    // Apache ignores a rewrite that leaves the file as it is, and a script exists whatever follows its name.
    const fixed = result?.replace(/(\.(php|cgi))\/.*/s, '$1');
    const isFixed = fixed !== undefined && !fixed.includes('\\');
    if (ending) condition = and(condition, not(pathMatches(`${quote(ending)}$`)));
    else if (isFixed && meets(line))
      condition = and(condition, not(pathMatches(`^${quote(fixed)}${fixed === result ? '' : '(/.*)?'}$`)));
    const others = folder.lines.filter((one) => one.args[1] !== '-' && (one !== line || !(isFixed || isFallback)));
    if (flags.has('end') && others.some(meets)) refuse('with END, its result must escape the other rules');
  }
  const guarded = when(condition, ...steps);
  folder.add(
    'rewrites',
    line,
    isFallback && guarded.length > 0 ? [tag('ifnotfound', { code: '404' }, guarded)] : guarded,
  );
}

/** The target as a template that starts with a slash or a scheme. */
function urlOf(target: string, folder: Folder): string {
  if (/(?<!\\)(%\d|\$\{)/.test(target)) refuse('rules cannot use a map, or the groups of a RewriteCond');
  const url = withGroups(target).replace(/%\{([^}]*)\}/g, (all, name: string) =>
    Object.hasOwn(VARIABLES, name) ? String(VARIABLES[name]) : refuse(`rules cannot use ${all}`),
  );
  if (/^(\/|\$r\(path\)|[\w$()]+:\/\/)/.test(url)) return url;
  const base = folder.lines.findLast(({ name }) => name === 'rewritebase')?.args[0] ?? folder.prefix + folder.path;
  return base.replace(/\/?$/, '/') + url.replace(/^\.\//, '');
}

/** Patterns for the whole URL, each with its target. */
function withQuery(pattern: string, url: string, flags: Map<string, unknown>): [string, string][] {
  if (flags.has('qsd')) return [keepingQuery(pattern, url.includes('?') ? url : `${url}?`)];
  const usual = keepingQuery(pattern, url);
  if (!flags.has('qsa') || !/\?./.test(url)) return [usual];
  return [[`${pattern}\\?(.+)`, `${url}&${nextGroup(pattern)}`], usual];
}
