import { METHODS } from 'node:http';
import { type Directive, refuse } from './parse.js';
import { matches, quote, urlMatches, whole } from './patterns.js';
import { addressIn } from './requirements.js';
import { and, type Condition, not, or, tag } from './xml.js';

/** What the `RewriteCond` lines before a rule ask for. */
export interface Conditions {
  readonly holds: Condition;
  /** Whether the file that the URL names must exist, or must not. */
  readonly exists?: boolean | undefined;
  /** A file of that name with this ending must exist. */
  readonly ending?: string | undefined;
}

const FILE = /^%\{(?:REQUEST|SCRIPT)_FILENAME\}(?:\\?(\.\w+))?$/;

export const flagsOf = ({ args }: Directive): string[] =>
  (args[2] ?? '')
    .toLowerCase()
    .replace(/^\[|\]$/g, '')
    .split(',')
    .filter(Boolean);

export function conditionsOf(lines: readonly Directive[], base: string): Conditions {
  const groups: Directive[][] = [[]];
  for (const line of lines) {
    groups.at(-1)?.push(line);
    if (!flagsOf(line).some((flag) => flag === 'or' || flag === 'ornext')) groups.push([]);
  }
  let holds: Condition = true;
  let exists: boolean | undefined;
  let ending: string | undefined;
  for (const group of groups.filter(({ length }) => length > 0)) {
    const [subject = '', test = ''] = group[0]?.args ?? [];
    const tests = group.map(({ args }) => (FILE.test(args[0] ?? '') ? args[1] : '')).join(' ');
    const suffix = FILE.exec(subject)?.[1];
    if (suffix && tests === '-f') ending = suffix;
    else if (!suffix && /^!-[fdls]$/.test(tests)) exists = /[fs]/.test(test) ? false : exists;
    else if (!suffix && /^-[fdls]( -[fdls])*$/.test(tests) && /[fs]/.test(tests)) exists = true;
    else holds = and(holds, or(...group.map((line) => conditionOf(line, base))));
  }
  if (exists === undefined && !ending && lines.some(({ args }) => FILE.test(args[0] ?? ''))) {
    refuse('rules cannot test for a folder or a link alone');
  }
  return { holds, exists, ending };
}

function conditionOf(line: Directive, base: string): Condition {
  const [subject = '', test = ''] = line.args;
  const cannot = (): never => refuse(`rules cannot make the test of line ${line.line}, ${line.text}`);
  const written = test.replace(/^!/, '');
  if (/^([<>]|-[a-zA-Z]$|-(eq|ne|[lg][te]))/.test(written)) cannot();
  const flag = flagsOf(line).some((one) => one === 'nc' || one === 'nocase') ? '(?i)' : '';
  const source = flag + (written.startsWith('=') ? `^${quote(written.slice(1).replace(/^""$/, ''))}$` : written);
  const variable = /^%\{([\w:-]+)\}$/.exec(subject)?.[1] ?? cannot();
  const condition = variableMatches(variable, source, base) ?? cannot();
  return test.startsWith('!') ? not(condition) : condition;
}

function variableMatches(variable: string, source: string, base: string): Condition | undefined {
  const regexp = whole(source);
  const finds = (text: string): boolean => matches(regexp, text);
  const bySsl = (secure: string, insecure: string): Condition =>
    finds(secure) === finds(insecure) ? finds(secure) : finds(secure) ? tag('ssl') : not(tag('ssl'));
  const name = /^HTTP(?::(.+)|_(HOST|REFERER|USER_AGENT|COOKIE|ACCEPT))$/
    .exec(variable)
    ?.slice(1)
    .join('')
    .replace('_', '-');
  if (name) {
    // To Apache, a missing header is an empty one.
    const header = name.toLowerCase().replace(/\b\w/g, (letter) => letter.toUpperCase());
    const isEmpty = not(tag('header', { name: header, regexp: '.+' }));
    if (source.endsWith('^$') && !source.includes('|')) return isEmpty;
    return or(tag('header', { name: header, regexp }), finds('') && isEmpty);
  }
  switch (variable) {
    case 'HTTPS':
      return bySsl('on', 'off');
    case 'REQUEST_SCHEME':
      return bySsl('https', 'http');
    case 'SERVER_PORT':
      return finds('443') === finds('80') ? undefined : bySsl('443', '80');
    case 'REQUEST_URI':
      return urlMatches(source, base);
    case 'QUERY_STRING':
      return tag('query', { regexp });
    case 'REQUEST_METHOD':
      return finds('') ? undefined : or(...METHODS.filter(finds).map((value) => tag('method', { value })));
    case 'REMOTE_ADDR': {
      const address = /^\^((?:\d+\.){1,3}|\d+\.\d+\.\d+\.\d+(?=\$))\$?$/.exec(source.replaceAll('\\.', '.'))?.[1];
      return address && !/\.\$$/.test(source) ? addressIn([address]) : undefined;
    }
    default:
      return undefined;
  }
}
