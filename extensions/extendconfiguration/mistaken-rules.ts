/** Warns of an `<extension>`, `<file>` or `<regexp>` that cannot match the files that its author had in mind. */
import { readdir, stat } from 'node:fs/promises';
import { unescape as unescapeName } from 'node:querystring';
import { setImmediate as yieldTurn } from 'node:timers/promises';
import { type Context, type Element, type FileRule, HttpError } from 'ozoned';
import { sampleOf } from 'ozoned/toolkit';

interface Mistake {
  readonly why: string;
  /** The elements to write instead. */
  readonly meant: string;
  /** A file that it misses. It is no mistake if another rule covers that. */
  readonly missed?: string;
}

const ATTRIBUTES: Readonly<Record<string, string>> = { extension: 'ext', file: 'file', regexp: 'regexp' };
/** `<userdirs>` never serves these, so a rule that misses one leaves nothing open there. */
const DOTFILE = /^(?:[(^|/)]|\.\*\/|\*+\/)*\\?\.(?:(?:ht|git|svn|hg|env|DS_)[^,| ]*|\.?\*)$/;
const SUFFIX = /^\.(bak|old|orig|swp|sql|sqlite|db|log|ini|inc|conf|php|cgi|txt|html?|pdf|zip|key|pem)$/;
const KNOWN_FOLDER = /^(\.git|\.svn|\.hg|node_modules)$/;
const REGEXP_SYNTAX = /\\|^\^|\$$|\||\.\*./;
/** Users' files are examined while the server is serving, so the work on one tag is bounded. */
const MAX_ALTERNATIVES = 32;
const MAX_COMPARED_RULES = 200;

/** `hiding` are the rules of a tag that protects files. A mistake in any other tag leaves nothing open. */
export async function warnOfMistakes(
  elements: readonly Element[],
  hiding: readonly FileRule[] | undefined,
  context: Context,
): Promise<void> {
  for (const element of elements) {
    const attribute = ATTRIBUTES[element.name] ?? '';
    const written = element.attributes[attribute] ?? '';
    if (context.user) await yieldTurn();
    let mistake: Mistake | undefined;
    if (attribute === 'ext') mistake = mistakenSuffix(written);
    else if (attribute === 'file') mistake = await mistakenName(written, hiding !== undefined, context);
    else mistake = (await mistakenPattern(written, context)) ?? (hiding && (await folderPattern(written, context)));
    if (!mistake || (mistake.missed && hiding && isCovered(mistake.missed, hiding, context))) continue;
    const value = hiding ? '' : ` value="${element.attributes.value}"`;
    context.warn(`"${written}" ${mistake.why}`, {
      element,
      attribute,
      hint: `Write ${mistake.meant.replaceAll('"/>', () => `"${value}/>`)}.`,
      protection: hiding !== undefined && !DOTFILE.test(written),
    });
  }
}

function isCovered(file: string, rules: readonly FileRule[], context: Context): boolean {
  if (rules.length > MAX_COMPARED_RULES) return false;
  try {
    return rules.some((covers) => covers(`${context.user?.localPath ?? '/folder'}/${file}`));
  } catch (error) {
    // A user's pattern refuses a long text, and any text while its share of the processor is spent.
    if (error instanceof HttpError) return false;
    throw error;
  }
}

const exists = (path: string): Promise<boolean> => stat(path).then(Boolean, () => false);

/** Whether a user has that file or folder in the enclosing site. */
async function userHas(name: string, { user, sitePath }: Context): Promise<boolean> {
  if (!user || /(^|\/)\.\.?(\/|$)/.test(name)) return false;
  return exists(`${user.localPath}/${sitePath.slice(user.prefix.length)}${name}`);
}

const regexp = (source: string): string => `<regexp regexp="${source}"/>`;

function fromGlob(glob: string): string {
  return glob
    .replace(/[.+()]/g, '\\$&')
    .replace(/\{(.*?)\}/g, (_, list: string) => `(${list.replaceAll(',', '|')})`)
    .replaceAll('?', '.')
    .replace(/\*+/g, '.*');
}

function mistakenSuffix(written: string): Mistake | undefined {
  if (written === '~') return { why: 'matches only names that end in ".~"', meant: regexp('.*~') };
  const hasWildcard = /[*?[\\$^]/.test(written);
  if (!hasWildcard && !/[,;|\s({]/.test(written)) return undefined;
  const why = `is taken literally: "ext" is one suffix${hasWildcard ? ', without wildcards' : ''}`;
  const suffixes = written
    .replace(/[(){}$^\\]/g, '')
    .split(/[,;|\s]+/)
    .map((one) => one.replace(/^(\.?\*)?\./, ''))
    .filter(Boolean);
  const rules = suffixes.map((one) =>
    /[*?[]/.test(one) ? regexp(`.*\\.${fromGlob(one)}`) : `<extension ext="${one}"/>`,
  );
  return { why, meant: rules.join('') };
}

/** The rule for a name that may be a glob. */
function ruleFor(name: string): string {
  const suffix = /^\*\.([\w.]+)$/.exec(name)?.[1];
  if (suffix) return `<extension ext="${suffix}"/>`;
  return /[*?[{]/.test(name) ? regexp(`.*/${fromGlob(name.replace(/^(\*\*)?\//, ''))}`) : `<file file="${name}"/>`;
}

async function mistakenName(written: string, hides: boolean, context: Context): Promise<Mistake | undefined> {
  const folder = written.replace(/^\/|\/$/g, '');
  const mistake = foreignName(written, context);
  if (mistake && !(await userHas(written, context))) return mistake;
  if (!hides || folder === '') return undefined;
  if (!written.endsWith('/') && !KNOWN_FOLDER.test(folder) && !(await userHas(`${folder}/`, context))) return undefined;
  return onlyFolder(folder);
}

function onlyFolder(folder: string): Mistake {
  const meant = regexp(`.*/${fromGlob(folder)}(/.*)?`);
  return { why: 'matches the folder, but not the files in it', meant, missed: `${folder}/x` };
}

/** A pattern that ends with a folder's name. A final `$` says that only the folder itself is meant. */
async function folderPattern(source: string, context: Context): Promise<Mistake | undefined> {
  const [, name, slash] = /^\^?\.\*\/((?:[\w-]|\\\.)+)(\/?)$/.exec(source) ?? [];
  const folder = name?.replaceAll('\\', '');
  if (folder === undefined) return undefined;
  return slash || KNOWN_FOLDER.test(folder) || (await userHas(`${folder}/`, context)) ? onlyFolder(folder) : undefined;
}

function foreignName(written: string, { user }: Context): Mistake | undefined {
  const because = (what: string, meant: string): Mistake => ({ why: `is taken literally: "file" is ${what}`, meant });
  const starts = user ? [user.prefix, user.prefix.slice(1), '~/'].filter((one) => one.includes('~')) : [];
  const start = /^(https?:\/\/[^/]*\/|\.\/)/.exec(written)?.[0] ?? starts.find((one) => written.startsWith(one));
  if (start) return because('a name on disk', ruleFor(written.slice(start.length)));
  if (REGEXP_SYNTAX.test(written) && !/^[^\\]*\*\.\*/.test(written)) {
    const anyFolder = written.startsWith('^') || /^\(?\w/.test(written) ? '.*/' : '.*';
    return because('a name, not a pattern', regexp(`${anyFolder}(${written.replace(/^\^|\$$/g, '')})${open(written)}`));
  }
  const names = written.split(/[,;\s]+(?![^{]*\})/);
  if (names.length > 1 && names.every((name) => /\.[a-z]|\*/i.test(name))) {
    return because('one name', names.map(ruleFor).join(''));
  }
  if (/[*?]|\{.*,.*\}/.test(written)) return because('a name, without wildcards', ruleFor(written));
  if (SUFFIX.test(written)) return because('a whole name', ruleFor(`*${written}`));
  if (!/%[2-7][\da-f]/i.test(written)) return undefined;
  return because('a name on disk, without percent escapes', `<file file="${unescapeName(written)}"/>`);
}

/** What must follow a pattern that was written to match the start of a name. */
const open = (source: string): string =>
  /^\^|\/$|\\\.(ht|git|env)?$/.test(source) && !/[$*]$/.test(source) ? '.*' : '';

async function mistakenPattern(source: string, context: Context): Promise<Mistake | undefined> {
  const [flags = ''] = /^\(\?[a-z]+\)/.exec(source) ?? [];
  const alternatives = source.slice(flags.length).split(/(?<!\\)\|/);
  const whole: string[] = [];
  // A bar inside a group or a class does not end an alternative of the whole pattern.
  for (const piece of alternatives) whole.push(isOpen(whole.at(-1) ?? '') ? `${whole.pop()}|${piece}` : piece);
  let why: string | undefined;
  let missed = '';
  for (const [index, written] of whole.slice(0, MAX_ALTERNATIVES).entries()) {
    const rest = written
      .replace(/(?<=[\w)]\/)\*(\.(?=\w))?/g, (_, dot?: string) => (dot ? '.*\\.' : '.*'))
      .replace(/\{[a-z]\w*(,\w+)+\}/gi, fromGlob);
    const meant = (await canStartPath(rest, context)) ? rest : inAnyFolder(rest);
    if (meant === written) continue;
    whole[index] = meant;
    why ??= meant === rest ? 'is a regular expression, not a glob' : "must match a file's whole path on disk";
    missed ||= sampleOf({ source: meant.replace(/^\.\*\//, '').replace(/(?<!\\)\.[*+]/g, 'x') });
  }
  return why === undefined ? undefined : { why, meant: regexp(flags + whole.join('|')), missed };
}

function isOpen(source: string): boolean {
  const bare = source.replace(/\\./gs, '').replace(/\[[^\]]*\]/g, '');
  return bare.includes('[') || bare.split('(').length > bare.split(')').length;
}

function inAnyFolder(source: string): string {
  const isSuffix = /^\(?(\\?\.[\w(]|~)/.test(source) && !DOTFILE.test(source);
  const rest = source.replace(/^(\(\^\|\/\)|\^?\\?\/|\^)/, '');
  return `${isSuffix ? '.*' : '.*/'}${rest}${open(source)}`;
}

/**
 * Whether a pattern can match from the start of a file's path. That is absolute, or in the main configuration as a
 * serving step writes it, so the folder that the pattern starts with must be there.
 */
async function canStartPath(source: string, context: Context): Promise<boolean> {
  const bare = source.replace(/^\^/, '').replaceAll('\\/', '/');
  if (bare.startsWith('(^|/)')) return false;
  const crossesFolders = /\/|(?<!\\)\.[*+{)]|\[\^|\\[SWDpPx]/.test(bare.replaceAll('[^/]', ''));
  if (!crossesFolders) return bare === '' || (!context.user && exists(sampleOf({ source: bare })));
  const choice = /^\((?:\?:)?([\w|-]+)\)\/(?![?*{])/.exec(bare)?.[1];
  const literal = /^(?:(?:[\w/~# -]|\\[.-])(?![?*{]))*/.exec(bare)?.[0].replaceAll('\\', '') ?? '';
  const starts = choice?.split('|').map((name) => `${name}/`) ?? [literal];
  return (await Promise.all(starts.map((start) => isOnDisk(start, context)))).includes(true);
}

async function isOnDisk(start: string, context: Context): Promise<boolean> {
  const { user } = context;
  const [, root = '', name = '', slash] = /^(\/?)([^/]*)(\/?)/.exec(start) ?? [];
  if (name === '') return true;
  if (root === '' && (user || KNOWN_FOLDER.test(name))) return false;
  if (user && `${user.localPath}/`.startsWith(root + name + slash)) return true;
  // In `/tmp/.*`, a user means their own folder if they have one of that name.
  if (slash) return !(await userHas(`${name}/`, context)) && exists(root + name);
  if (name.startsWith('.')) return false;
  const entries = await readdir(root || '.').catch(() => [name]);
  return entries.some((entry) => entry.startsWith(name));
}
