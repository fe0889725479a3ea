/**
 * Finds a `<path>` pattern that is written as another server would read it. Each habit rewrites an alternative of the
 * pattern into what was meant. It counts as a mistake only if the result matches a path that the condition does not.
 */
import { stat } from 'node:fs/promises';
import { basename } from 'node:path';
import { type Context, HttpError, type Pattern } from 'ozoned';
import { sampleOf } from 'ozoned/toolkit';

export interface Mistake {
  readonly message: string;
  readonly hint: string;
  /** The attribute to point at, if not `regexp`. */
  readonly attribute?: string;
  /** Whether it leaves nothing open, even in a test that protects. */
  readonly harmless?: boolean;
}

interface Habit {
  readonly why: string;
  /** `source` is what the earlier habits have made of `written`. */
  mend(source: string, guards: boolean, context: Context, written: string): string | Promise<string>;
}

/** Users' files are examined while the server is serving, so the work on one pattern is bounded. */
const MAX_ALTERNATIVES = 32;
/** `<userdirs>` never serves these, so a rule that misses one leaves nothing open there. */
const DOTFILE = /\\?\.\(?(ht|git|svn|hg|env)/;
const SUFFIX = /^\\\.\(?(\?:)?(bak|old|orig|sql|sqlite|db|log|ini|inc|conf|php|cgi|txt|html?|pdf|zip|key|pem)\b/;
/** A name or a choice of names, below any folders. */
const NAMES =
  /^(?:(?:[\p{L}\p{N}_~% -]|\\[.-])+|\((?:\?:)?[\p{L}\p{N}_|-]+\))(?:\/(?:[\p{L}\p{N}_% -]+|\([\w|-]+\)))*$/u;

const NO_QUERY = 'a path has no query';

const replacing = (why: string, habit: RegExp, meant: string): Habit => ({
  why,
  mend: (source) => source.replace(habit, meant),
});

const HABITS: readonly Habit[] = [
  replacing("it starts with one of nginx's modifiers", /^(?:=|\^?~\*?) +/, ''),
  replacing('a space in a pattern stands for a space', /^ +| +$/g, ''),
  replacing('a path has no scheme or host', /^(\^?)https?\??:\\?\/\\?\/[^/]*\//, '$1'),
  replacing('it starts with a slash', /^\/(\\\.\w*)$/, '(.*/)?$1.*'),
  replacing('it starts with a slash', /(?<=^\^?\([^()]*\|)\\?\/(?=\w)/g, ''),
  replacing('it starts with a slash', /^(\^?(?:\((?:\?:)?)*)(?:\\?\.)?\\?\/(?![?*{|)])/, '$1'),
  { why: 'it repeats what comes before the path', mend: withoutStart },
  replacing(NO_QUERY, /(?:\\\?(?![?*{])|(?<=[\w/])\?(?=\w+=))[^()]*$/, ''),
  replacing('only | separates alternatives', /(?<=\/\.\*|\/\.\*\)\?)[,; ]+\/?(?=[\w-]+\(?\/)/g, '|'),
  {
    why: 'braces do not list alternatives',
    mend: (source) =>
      source.replace(/\{([a-z]\w*(?:,\w+)+)\}/gi, (_, list: string) => `(${list.replaceAll(',', '|')})`),
  },
  {
    why: '* repeats the character before it',
    mend: (source) => source.replace(/(?<=(?:^|[^\\])[a-z][a-z_-]|[\w)]\/|\w\\\.)\*(?![^[]*\])(?:\.(?=\w))?/gi, glob),
  },
  { why: 'a pattern must match the whole path', mend: withAnyStart },
  { why: 'a pattern must match the whole path', mend: withContents },
  { why: 'the path has no slash before its first folder', mend: withTopFolder },
];

const glob = (star: string): string => (star === '*' ? '.*' : '.*\\.');

/** `neighbours` are the patterns of the `<path>` elements in the same `<or>`, this one among them. */
export async function mistakenPath(
  source: string,
  guards: boolean,
  neighbours: readonly Pattern[],
  context: Context,
): Promise<Mistake | undefined> {
  const [flags = ''] = /^\(\?[a-z]+\)/.exec(source) ?? [];
  const alternatives = alternativesOf(source.slice(flags.length));
  const missed: { path: string; why: string }[] = [];
  for (const [index, written] of alternatives.slice(0, MAX_ALTERNATIVES).entries()) {
    let meant = written;
    let why: string | undefined;
    for (const habit of HABITS) {
      meant = await habit.mend(meant, guards, context, written);
      if (meant !== written) why ??= habit.why;
    }
    if (why === undefined) continue;
    const path = exampleOf(alternativesOf(meant).at(-1) ?? '');
    if (await isMatched(path, neighbours)) continue;
    alternatives[index] = meant;
    missed.push({ path, why });
  }
  const [first] = missed;
  if (!first) return undefined;
  return {
    message: `"${source}" does not match "${first.path}", because ${first.why}`,
    hint: `Write regexp="${flags}${alternatives.join('|')}"${first.why === NO_QUERY ? ', in an <and> with a <query>' : ''}.`,
    harmless: missed.every(({ path }) => DOTFILE.test(`/${path}`.replace(/[^/]\./g, ''))),
  };
}

function alternativesOf(source: string): string[] {
  const alternatives = [''];
  let depth = 0;
  for (const [token] of source.matchAll(/\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]\\[]|\[(?!:))*\]|./gs)) {
    if (token === '(') depth += 1;
    if (token === ')') depth -= 1;
    alternatives.push(token === '|' && depth === 0 ? '' : `${alternatives.pop()}${token}`);
  }
  return alternatives;
}

/** A path that a pattern matches, with a name for each wildcard. */
function exampleOf(source: string): string {
  return sampleOf({ source: source.replaceAll('(/.*)?', '/x').replace(/(?<!\\)\.[*+]/g, 'x') });
}

export async function isMatched(path: string, tests: readonly Pattern[]): Promise<boolean> {
  for (const pattern of tests) {
    await pattern.ready?.();
    try {
      if (pattern.test(path)) return true;
    } catch (error) {
      // A user's pattern refuses a long text, and any text while its share of the processor is spent.
      if (!(error instanceof HttpError)) throw error;
    }
  }
  return false;
}

/** Whether a user has that folder below the enclosing site. */
async function userHas(folder: string, { user, sitePath }: Context): Promise<boolean> {
  if (!user || folder.split('/').includes('..')) return false;
  return stat(`${user.localPath}/${sitePath.slice(user.prefix.length)}${folder}/`).then(Boolean, () => false);
}

/** Takes off the site's own path, a user's prefix, or the name of their folder. */
async function withoutStart(source: string, guards: boolean, context: Context): Promise<string> {
  const { user, sitePath } = context;
  const below = sitePath.slice(user?.prefix.length ?? 1);
  const before = user ? [basename(user.prefix), basename(user.localPath), user.localPath.slice(1)] : [];
  const starts = [sitePath.slice(1), below, ...before.map((name) => `${name}/${below}`)];
  const [, anchor = '', rest = ''] = /^(\^?)(.*)$/s.exec(source) ?? [];
  // `docs/docs/` is a possible URL, so only a test that protects is doubted.
  const start = guards ? starts.find((one) => one.length > 1 && rest.startsWith(one)) : undefined;
  if (start === undefined || (await userHas(start, context))) return source;
  return anchor + (rest.slice(start.length) || '.*');
}

/** `\.bak$` searches for a suffix elsewhere. Here it matches only a file named `.bak`. */
function withAnyStart(source: string): string {
  if (source.startsWith('(^|/)')) return `(.*/)?${source.slice(5).replace(/[./]$/, '$&.*')}`;
  const isSuffix = SUFFIX.test(source) || (/^\\\..*\$$/s.test(source) && !DOTFILE.test(source));
  return isSuffix ? `.*${source}` : source;
}

/** `admin/`, `/admin` and `^admin` are prefixes elsewhere. A final `$` says that only this one path is meant. */
async function withContents(source: string, guards: boolean, context: Context, written: string): Promise<string> {
  const [, name = '', end] = /^\^?(.*?)(\/\??|\(\/\|\$\))?$/s.exec(source) ?? [];
  if (!guards || !NAMES.test(name)) return source;
  const folder = exampleOf(name);
  const looksLikeFolder = end === '/' || end === '(/|$)' || (/^[/^]/.test(written) && !folder.includes('.'));
  return (context.user ? await userHas(folder, context) : looksLikeFolder) ? `${name}(/.*)?` : source;
}

/** A pattern for a folder at any depth misses it at the top, where this user has it. */
async function withTopFolder(source: string, guards: boolean, context: Context): Promise<string> {
  const folder = guards ? /^\^?\.\*\/([\w-]+)\(?\//.exec(source)?.[1] : undefined;
  return folder !== undefined && (await userHas(folder, context)) ? source.replace('.*/', '(.*/)?') : source;
}
