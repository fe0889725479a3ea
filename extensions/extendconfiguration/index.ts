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
  parseSize,
  type Settings,
  type Step,
} from 'ozoned';

const CONTENT_TYPE = /^[\w!#$&^.+-]+\/[\w!#$&^.+-]+( *;[ -~]*)?$/;
const MAX_USER_INDEXES = 16;

function setting(what: string, change: (settings: Settings) => Partial<Settings>): Step {
  const apply = changeSettings(change);
  return {
    traits: { responds: 'never' },
    handle(request) {
      request.explain?.(`sets ${what}`);
      return continueWith(request.with({ settings: apply(request.settings) }));
    },
  };
}

const listdirs = defineTag({
  userSafe: true,
  attributes: { value: { type: 'boolean', required: true } },
  create: ({ attributes: { value } }) =>
    setting(`listings ${value ? 'on' : 'off'}`, () => ({ listDirectories: value })),
});

const followsymlinks = defineTag({
  userSafe: true,
  attributes: { value: { type: ['never', 'ownermatch', 'always'], required: true } },
  create({ attributes: { value } }, { user, fail }) {
    if (user && value === 'always') fail(`"always" is not allowed in a user's file`, { attribute: 'value' });
    // A user can tighten the policy, never loosen it.
    return setting(`the link policy ${value}`, (old) => ({
      followSymlinks: user && old.followSymlinks === 'never' ? 'never' : value,
    }));
  },
});

const defaultindex = defineTag({
  userSafe: true,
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

function excluding(list: 'hidden' | 'forbidden'): (element: Element<unknown>, context: Context) => Step {
  return ({ children }, context) => {
    const rules = readFileRules(children, {}, context);
    const covers = (path: string): boolean => rules.some(({ matches }) => matches(path));
    const step = setting(`more ${list} files`, (old) => ({ [list]: [...old[list], covers] }));
    return { ...step, traits: { protects: 'files' } };
  };
}

function extended(old: ByFile, fallback: string | undefined, rules: ByFile['rules']): ByFile {
  return { default: fallback ?? old.default, rules: [...old.rules, ...rules] };
}

const charset = defineTag({
  userSafe: true,
  attributes: { default: { type: 'charset' } },
  create({ attributes, children }, context) {
    const rules = readFileRules(children, { value: { type: 'charset', required: true } }, context);
    return setting('charsets', ({ charset: old }) => ({
      charset: {
        ...extended(old, attributes.default, rules),
        configured: attributes.default !== undefined || old.configured,
      },
    }));
  },
});

const contenttype = defineTag({
  userSafe: true,
  attributes: { default: {} },
  create({ attributes, children }, context) {
    const rules = readFileRules(children, { value: { required: true } }, context);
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
  create: ({ text }) => setting('the upload folder', () => ({ uploadDir: text ? resolve(text) : undefined })),
});

const maxuploadfilesize = defineTag({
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
): (AttributeValues<Extra> & { matches: FileRule })[] {
  type Own = Record<'ext' | 'file', string> & { regexp: { test: FileRule } };
  const read = (element: Element, own: AttributeSpecs): AttributeValues<Extra> & Own =>
    context.attributes(element, { ...own, ...extra }) as AttributeValues<Extra> & Own;

  return context.read(children, {
    extension(element) {
      const values = read(element, { ext: { required: true } });
      const suffix = `.${values.ext.replace(/^\./, '').toLowerCase()}`;
      return { ...values, matches: (path) => path.slice(-suffix.length).toLowerCase() === suffix };
    },
    file(element) {
      const values = read(element, { file: { required: true } });
      const suffix = values.file.startsWith('/') ? values.file : `/${values.file}`;
      return { ...values, matches: (path) => path.endsWith(suffix) };
    },
    regexp(element) {
      const values = read(element, { regexp: { type: 'pattern', required: true } });
      return { ...values, matches: (path: string) => values.regexp.test(path) };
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
    hidefile: defineTag({ userSafe: true, create: excluding('hidden') }),
    forbidfile: defineTag({ userSafe: true, create: excluding('forbidden') }),
    charset,
    contenttype,
    uploaddir,
    maxuploadfilesize,
  },
});
