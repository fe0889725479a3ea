import { resolve } from 'node:path';
import {
  type AttributeSpecs,
  type AttributeValues,
  type ByFile,
  type Context,
  changeSettings,
  continueWith,
  defineExtension,
  defineTag,
  type Element,
  type FileRule,
  type Pattern,
  parseSize,
  type Settings,
  type Step,
} from 'ozoned';
import { warnOfMistakes } from './mistaken-rules.js';

const CONTENT_TYPE = /^[\w!#$&^.+-]+\/[\w!#$&^.+-]+( *;[ -~]*)?$/;
const MAX_USER_INDEXES = 16;

const CHARSET_VALUE = {
  value: { type: 'charset', required: true, description: 'The charset of these files.' },
} as const;
const TYPE_VALUE = { value: { required: true, description: 'The content type of these files.' } } as const;

/** The children that choose files, each with the `extra` attributes too. */
const fileRules = (extra: AttributeSpecs) =>
  ({
    extension: {
      description: 'Matches by suffix, in any case.',
      attributes: { ext: { required: true, description: 'Such as `bak`.' }, ...extra },
    },
    file: {
      description: 'Matches in any folder.',
      attributes: { file: { required: true, description: 'The exact name.' }, ...extra },
    },
    regexp: {
      description: 'Matches the whole path on disk, either absolute or as written in the serving step.',
      attributes: { regexp: { type: 'pattern', required: true, description: 'A pattern.' }, ...extra },
    },
  }) as const;

function setting(what: string, change: (settings: Settings) => Partial<Settings>): Step {
  const apply = changeSettings(change);
  return {
    traits: { responds: 'never', configures: true },
    handle(request) {
      request.explain?.(`sets ${what}`);
      return continueWith(request.with({ settings: apply(request.settings) }));
    },
  };
}

const listdirs = defineTag({
  description: 'Sets whether a folder without an index is listed. Default: `false`.',
  userSafe: true,
  attributes: { value: { type: 'boolean', required: true, description: 'Whether to list them.' } },
  children: {},
  create: ({ attributes: { value } }) =>
    setting(`listings ${value ? 'on' : 'off'}`, () => ({ listDirectories: value })),
});

const followsymlinks = defineTag({
  description: "Sets the symlink policy, which a user's file can only tighten. Default: `ownermatch`.",
  userSafe: true,
  attributes: {
    value: {
      type: ['never', 'ownermatch', 'always'],
      required: true,
      description:
        'Follow symlinks `never`, `always`, or with `ownermatch` if they have the same owner as their target.',
    },
  },
  children: {},
  create({ attributes: { value } }, { user, fail }) {
    if (user && value === 'always') fail(`"always" is not allowed in a user's file`, { attribute: 'value' });
    // A user can tighten the policy, never loosen it.
    return setting(`the link policy ${value}`, (old) => ({
      followSymlinks: user && old.followSymlinks === 'never' ? 'never' : value,
    }));
  },
});

const defaultindex = defineTag({
  description: 'Names the index files, which are tried in order. Default: `index.html`.',
  userSafe: true,
  children: { index: { description: 'The name of an index file, which may be `sub/index.html`.', text: 'string' } },
  create({ children }, context) {
    const { user } = context;
    const defaultIndex = context.read(children, { index: ({ text }) => parseIndex(text) });
    if (user && defaultIndex.length > MAX_USER_INDEXES) context.fail(`more than ${MAX_USER_INDEXES} indexes`);
    const confine = user && confineIndexes(defaultIndex, user.localPath);
    return setting(`the indexes ${defaultIndex.join(', ')}`, ({ hidden }) => ({
      defaultIndex,
      hidden: confine ? [...hidden, confine] : hidden,
    }));
  },
});

function parseIndex(text: string): string {
  const names = text.split('/');
  if (names.includes('..') || /^\/|(^|\/)\.?$/.test(text)) {
    throw new Error(`an <index> holds the name of a file in or below the folder, not "${text}"`);
  }
  return names.filter((name) => name !== '' && name !== '.').join('/');
}

/**
 * A user's settings outlast their file. In the administrator's folders, an index in a subfolder would lead past the
 * rules for that subfolder's URL, so this rule hides it there.
 */
function confineIndexes(indexes: readonly string[], folder: string): FileRule | undefined {
  const suffixes = indexes.filter((name) => name.includes('/')).map((name) => `/${name}`);
  if (suffixes.length === 0) return undefined;
  return (path) => !path.startsWith(`${folder}/`) && suffixes.some((suffix) => path.endsWith(suffix));
}

function excluding(list: 'hidden' | 'forbidden'): (element: Element<unknown>, context: Context) => Promise<Step> {
  return async ({ children }, context) => {
    const rules = readFileRules(children, {}, context);
    // A user's pattern would otherwise be compiled in the middle of a match, while the server waits.
    for (const { pattern } of rules) await pattern?.ready?.();
    await warnOfMistakes(
      children,
      rules.map(({ matches }) => matches),
      context,
    );
    const covers = (path: string): boolean => rules.some(({ matches }) => matches(path));
    const step = setting(`more ${list} files`, (old) => ({ [list]: [...old[list], covers] }));
    return { ...step, traits: { protects: 'files' } };
  };
}

function extended(old: ByFile, fallback: string | undefined, rules: ByFile['rules']): ByFile {
  return { default: fallback ?? old.default, rules: [...old.rules, ...rules] };
}

const charset = defineTag({
  description: 'Sets the charset declared for files. The last child that matches wins.',
  userSafe: true,
  attributes: {
    default: {
      type: 'charset',
      description: "The charset of files that no child matches. Default: the site's, host's or server's.",
    },
  },
  children: fileRules(CHARSET_VALUE),
  async create({ attributes, children }, context) {
    const rules = readFileRules(children, CHARSET_VALUE, context);
    await warnOfMistakes(children, undefined, context);
    return setting('charsets', ({ charset: old }) => ({
      charset: {
        ...extended(old, attributes.default, rules),
        configured: attributes.default !== undefined || old.configured,
      },
    }));
  },
});

const contenttype = defineTag({
  description: 'Sets the content type of files. The last child that matches wins.',
  userSafe: true,
  attributes: {
    default: {
      description:
        'The type of files that no child, `<mimefile>` or built-in type matches. Default: `application/octet-stream`.',
    },
  },
  children: fileRules(TYPE_VALUE),
  async create({ attributes, children }, context) {
    const rules = readFileRules(children, TYPE_VALUE, context);
    await warnOfMistakes(children, undefined, context);
    for (const [index, type] of [...rules.map(({ value }) => value), attributes.default].entries()) {
      if (type === undefined || CONTENT_TYPE.test(type)) continue;
      const element = children[index];
      const blame = element ? { element, attribute: 'value' } : { attribute: 'default' };
      context.fail(`expected a content type such as text/plain, got "${type}"`, blame);
    }
    return setting('content types', (old) => ({ contentType: extended(old.contentType, attributes.default, rules) }));
  },
});

const uploaddir = defineTag({
  description: "Names an existing folder for uploads. An empty one refuses them. Default: the server's.",
  text: 'string',
  create: ({ text }) => setting('the upload folder', () => ({ uploadDir: text ? resolve(text) : undefined })),
});

const maxuploadfilesize = defineTag({
  description: "Sets the size of the largest uploaded file. Default: the server's.",
  text: 'size',
  create({ text }) {
    const maxUploadFileSize = parseSize(text);
    return setting('the size limit of uploads', () => ({ maxUploadFileSize }));
  },
});

/** Reads `<extension>`, `<file>` and `<regexp>` children, each with the `extra` attributes too. */
function readFileRules<const Extra extends AttributeSpecs>(
  children: readonly Element[],
  extra: Extra,
  context: Context,
): (AttributeValues<Extra> & { matches: FileRule; pattern?: Pattern })[] {
  type Own = Record<'ext' | 'file', string> & { regexp: Pattern };
  const rules = fileRules(extra);
  const read = (element: Element, name: keyof typeof rules): AttributeValues<Extra> & Own =>
    context.attributes(element, rules[name].attributes) as AttributeValues<Extra> & Own;

  return context.read(children, {
    extension(element) {
      const values = read(element, 'extension');
      const suffix = `.${values.ext.replace(/^\./, '').toLowerCase()}`;
      return { ...values, matches: (path) => path.slice(-suffix.length).toLowerCase() === suffix };
    },
    file(element) {
      const values = read(element, 'file');
      const suffix = values.file.startsWith('/') ? values.file : `/${values.file}`;
      return { ...values, matches: (path) => path.endsWith(suffix) };
    },
    regexp(element) {
      const values = read(element, 'regexp');
      return { ...values, pattern: values.regexp, matches: (path: string) => values.regexp.test(path) };
    },
  });
}

export default defineExtension({
  name: 'extendconfiguration',
  description: 'changes how files are served, to the end of the enclosing site',
  tags: {
    listdirs,
    followsymlinks,
    defaultindex,
    hidefile: defineTag({
      description:
        'Treats the files that its children match as missing. A rule that matches a folder does not cover the files in it.',
      userSafe: true,
      children: fileRules({}),
      create: excluding('hidden'),
    }),
    forbidfile: defineTag({
      description: 'Answers 403 for the files that its children match, whether or not they exist.',
      userSafe: true,
      children: fileRules({}),
      create: excluding('forbidden'),
    }),
    charset,
    contenttype,
    uploaddir,
    maxuploadfilesize,
  },
});
