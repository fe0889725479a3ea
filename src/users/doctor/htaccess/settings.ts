import { normalizePath, pathToFileName } from '../../../base/paths/path.js';
import { isScriptSource } from '../../../policy/private-names.js';
import type { Folder, Line } from './folder.js';
import { type Directive, refuse } from './parse.js';
import { lastName } from './patterns.js';
import { plain } from './redirects.js';
import { type Tag, tag, when } from './xml.js';

/** Lines that keep nobody out. Any other might, so a folder stays closed without it. */
const HARMLESS =
  /^(add(alt|charset|defaultcharset|description|encoding|icon|inputfilter|language|outputfilter|type)|browsermatch|checkspelling|default(icon|language|type)|directory(index|slash)|errordocument|expires|fallbackresource|fancyindexing|fileetag|filter|forcetype|header|index|languagepriority|limitrequestbody|mod_gzip|options|passenv|php_(flag|value)|readmename|redirect|remove(charset|encoding|language|outputfilter)|requestheader|rewrite(base|cond|engine|rule)|serversignature|set(env|outputfilter)|unsetenv|xbithack|acceptpathinfo|cgipassauth)/;
const HEADER_ACTIONS: Record<string, Tag['attributes']> = {
  set: { replace: 'true' },
  add: { replace: 'false' },
  append: { replace: 'false' },
  setifempty: {},
  unset: { remove: 'true' },
};

export const isHarmless = ({ name }: Directive): boolean => HARMLESS.test(name);

const byExtension = (name: string, extensions: readonly string[], attributes = {}): Tag =>
  tag(
    name,
    {},
    extensions.map((one) => tag('extension', { ext: one.replace(/^\./, ''), ...attributes })),
  );

/** Translates a line that depends on no other. */
export function translateSetting(line: Line, folder: Folder): void {
  const isNotFound = line.name === 'fallbackresource' || (line.name === 'errordocument' && line.args[0] === '404');
  const applies = !line.files || tag('path', { regexp: lastName(line.files.pattern, '(.*/)?') });
  folder.add(isNotFound ? 'not-found' : 'settings', line, when(applies, ...stepsOf(line, folder)));
}

function stepsOf(line: Line, folder: Folder): Tag[] {
  const { name, args } = line;
  const [first = '', ...rest] = args;
  if (name === 'addhandler' || (name === 'addtype' && /httpd-(php|cgi)/.test(first))) return handler(line, folder);
  // Such lines keep uploaded files from running.
  if (/^php_(flag|value) engine (off|0)$/i.test(`${name} ${args.join(' ')}`))
    return [byExtension('forbidfile', ['php'])];
  switch (name) {
    case 'options':
      return options(line, folder);
    case 'directoryindex':
      if (args.some((one) => one.startsWith('/') || one === 'disabled'))
        refuse('an index must be a file in the folder');
      return [
        tag(
          'defaultindex',
          {},
          folder.lines
            .filter((one) => one.name === name)
            .flatMap((one) => one.args)
            .map((one) => tag('index', {}, one)),
        ),
      ];
    case 'addtype':
      return [byExtension('contenttype', rest, { value: first })];
    case 'addcharset':
      return [byExtension('charset', rest, { value: first })];
    case 'adddefaultcharset':
      return /^off$/i.test(first) ? [] : [tag('charset', { default: /^on$/i.test(first) ? 'iso-8859-1' : first })];
    case 'errordocument': {
      const dest = pathToFileName(pageOf(rest.join(' '), folder)) ?? refuse('it names no file');
      return [tag('static', { code: first, dest })];
    }
    case 'fallbackresource': {
      const url = `${pageOf(first, folder)}\\1`;
      if (!first.startsWith(folder.prefix + folder.path)) refuse('its page lies outside the folder');
      return [
        tag('ifnotfound', { code: '404' }, [
          tag('rewrite', { regexp: '[^?]*(.*)', url: url.slice(folder.path.length), continue: 'true' }),
        ]),
      ];
    }
    case 'header':
      return [header(args)];
    default:
      return refuse(name.startsWith('php_') ? "PHP's settings go into a .user.ini" : 'rules have nothing like it');
  }
}

function pageOf(url: string, { prefix }: Folder): string {
  const path = url.startsWith(prefix) && !url.includes('?') && normalizePath(encodeURI(plain(url)));
  return path ? path.slice(prefix.length) : refuse(`the page must be a file below ${prefix}`);
}

function handler(line: Line, folder: Folder): Tag[] {
  const [name = '', ...extensions] = line.args;
  if (!/php|cgi|python|perl|wsgi/i.test(name)) {
    folder.remark(line, 'these files are sent as they are');
    return [];
  }
  const others = extensions.filter((one) => !/^\.?(php|cgi)$/.test(one));
  if (others.length > 0) folder.remark(line, `${others.join(' ')} may not run here, and their source is not sent`);
  const exposed = others.filter((one) => !isScriptSource(`/a.${one.replace(/^\./, '')}`));
  return exposed.length > 0 ? [byExtension('forbidfile', exposed)] : [];
}

function options(line: Line, folder: Folder): Tag[] {
  const words = line.args.map((word) => word.toLowerCase());
  const replacesAll = words.some((word) => !/^[+-]/.test(word));
  const lists = words.findLast((word) => /^([+-]?indexes|all)$/.test(word)) ?? (replacesAll ? '-' : undefined);
  for (const word of line.args.filter(
    (one) => !/^(-.*|\+?(indexes|followsymlinks|symlinksifownermatch|execcgi|none|all))$/i.test(one),
  )) {
    folder.remark(line, `${word} has no translation`);
  }
  const followsNone = words.includes('-followsymlinks') && !words.includes('+symlinksifownermatch');
  return [
    ...(lists ? [tag('listdirs', { value: String(!lists.startsWith('-')) })] : []),
    ...(followsNone ? [tag('followsymlinks', { value: 'never' })] : []),
    ...(words.includes('-execcgi') || words.includes('none') ? [byExtension('forbidfile', ['cgi'])] : []),
  ];
}

function header(args: readonly string[]): Tag {
  const condition = /^(always|onsuccess)$/i.exec(args[0] ?? '')?.[0].toLowerCase();
  const [verb = '', name = '', value, ...more] = args.slice(condition ? 1 : 0);
  const action = verb.toLowerCase();
  if (!Object.hasOwn(HEADER_ACTIONS, action)) refuse(`"${verb}" has no translation`);
  if (
    more.length > 0 ||
    (action === 'unset') !== (value === undefined) ||
    /%|^expr=/.test(value?.replaceAll('%%', '') ?? '')
  ) {
    refuse('a header cannot depend on a variable');
  }
  return tag('outputfilter', {
    header: name.replace(/:$/, ''),
    ...(value !== undefined && { dest: plain(value).replaceAll('%%', '%') }),
    ...HEADER_ACTIONS[action],
    ...(condition === 'always' && { always: 'true' }),
  });
}
