/** Warns of conditions that cannot hold for the requests that their author had in mind. */
import { METHODS } from 'node:http';
import { setImmediate as yieldTurn } from 'node:timers/promises';
import type { Context, Element } from 'ozoned';
import type { PathPatterns } from './conditions.js';
import { isMatched, type Mistake, mistakenPath } from './mistaken-paths.js';

/** Whether the steps for each outcome of a condition protect something. */
interface Branches {
  readonly yes: boolean;
  readonly no: boolean;
}

/** Users' files are examined while the server is serving, so the work on one test is bounded. */
const MAX_NEIGHBOURS = 32;
const ONE_PARAMETER = /^\^?([\w-]+=[^&$]*)\$?$/;
const PLAIN_WORDS = /^(\(\?i\))?(\(?[a-z][\w |-]*\)?)$/i;
const BARE_HOST = /^\^?[\w-]+(\\?\.[\w-]+)+\$?$/;

export async function warnOfMistakes(
  condition: Element,
  { yes, no }: Branches,
  patterns: PathPatterns,
  context: Context,
): Promise<void> {
  const choices = choicesOf(condition);
  for (const [index, element] of choices.entries()) {
    if (context.user) await yieldTurn();
    const near = choices.slice(Math.max(0, index - MAX_NEIGHBOURS), index + MAX_NEIGHBOURS);
    const neighbours = near.filter(({ name }) => name === element.name);
    const mistake = await mistakeIn(element, yes, neighbours, patterns, context);
    if (mistake) {
      const { message, hint, attribute = 'regexp', harmless = false } = mistake;
      context.warn(message, { element, attribute, hint, protection: yes && !harmless });
    }
    const inner = element.name === 'not' ? { yes: no, no: yes } : { yes, no };
    for (const child of element.children) await warnOfMistakes(child, inner, patterns, context);
  }
}

/** A test for `index.html` covers a folder's own URL when it refuses, but not when it sets a header. Both surprise. */
export async function warnOfIndexes(
  test: Element,
  steps: readonly Element[],
  patterns: PathPatterns,
  context: Context,
): Promise<void> {
  const pattern = patterns.get(test.position);
  if (!pattern?.source.includes('htm')) return;
  const matches = (path: string): Promise<boolean> => isMatched(path, [pattern]);
  if (!(await matches('index.html'))) return;
  const isForAllFolders = await matches('a/index.html');
  if (steps.length > 0 && steps.every(({ name }) => name === 'outputfilter') && !(await matches(''))) {
    context.warn("this test misses an index.html that is requested by its folder's URL", {
      element: test,
      hint: `Write regexp="${pattern.source}|${isForAllFolders ? '(.*/)?' : ''}", or use <iffound type="text/html">.`,
    });
  }
  const refuses = steps.some(({ name }) => name === 'notfound' || name === 'forbidden');
  if (!refuses || !isForAllFolders || (await matches('a/'))) return;
  context.warn('this rule also refuses the URL of each folder that has an index.html', {
    element: test,
    hint: `To serve those, write <and><path regexp="${pattern.source}"/><not><path regexp="(.*/)?"/></not></and>.`,
  });
}

/** The conditions of which any one makes this one hold. */
function choicesOf(condition: Element): Element[] {
  return condition.name === 'or' ? condition.children.flatMap(choicesOf) : [condition];
}

/**
 * `guards` tells whether something is left open when the test fails to hold. `neighbours` are the tests of its kind in the
 * same `<or>`, which may cover what it misses.
 */
async function mistakeIn(
  element: Element,
  guards: boolean,
  neighbours: readonly Element[],
  patterns: PathPatterns,
  context: Context,
): Promise<Mistake | undefined> {
  const { name = '', regexp = '', value = '' } = element.attributes;
  switch (element.name) {
    case 'path':
      return mistakenPath(
        regexp,
        guards,
        neighbours.flatMap(({ position }) => patterns.get(position) ?? []),
        context,
      );
    case 'query':
      return mistakenQuery(regexp, guards && neighbours.every(({ attributes }) => !attributes.regexp?.includes('&')));
    case 'header':
      return mistakenHeaderName(name) ?? mistakenHeaderValue(name.toLowerCase(), regexp, guards);
    case 'method':
      return mistakenMethod(value.toUpperCase(), guards, neighbours);
    case 'ip':
      return mistakenAddress(value);
    case 'and':
      return contradiction(element.children);
    default:
      return undefined;
  }
}

function mistakenQuery(source: string, guards: boolean): Mistake | undefined {
  const bare = source.replace(/^(\^?)(?:\\\?|\[\?\])(?![?*{])/, '$1');
  // With both anchors, the author has asked for the whole query.
  const parameter = guards && !/^\^.*\$$/s.test(bare) ? ONE_PARAMETER.exec(bare)?.[1] : undefined;
  const anywhere = parameter?.replace(/=$/, '=.*').replace(/.*\|.*/s, '($&)');
  const hint = `Write regexp="${anywhere ? `(.*&amp;)?${anywhere}(&amp;.*)?` : bare.replaceAll('&', '&amp;')}".`;
  if (bare !== source) return { message: 'this pattern never matches, because it starts with a question mark', hint };
  if (!parameter) return undefined;
  return { message: `"${source}" must match the whole query, so any other parameter gets round it`, hint };
}

function mistakenHeaderName(name: string): Mistake | undefined {
  const attribute = 'name';
  if (/^\$?remote[_-]addr$/i.test(name)) {
    return { message: `${name} is not a header`, hint: 'Test the address with <ip value="..."/>.', attribute };
  }
  const isVariable = /^(\$?http_|user_agent$)/i.test(name);
  const spelled = isVariable ? name.replace(/^\$?http_/i, '').replaceAll('_', '-') : name;
  const meant = spelled.replace(/^referrer$/i, 'referer');
  if (meant === name) return undefined;
  return { message: `browsers send no header named ${name}`, hint: `Write name="${meant.toLowerCase()}".`, attribute };
}

function mistakenHeaderValue(name: string, source: string, guards: boolean): Mistake | undefined {
  const because = (why: string, meant: string): Mistake => ({
    message: `"${source}" must match the whole header, ${why}`,
    hint: `Write regexp="${meant}".`,
  });
  if ((name === 'referer' || name === 'origin') && BARE_HOST.test(source)) {
    const rest = name === 'referer' ? '(/.*)?' : '';
    return because('which starts with a scheme', `https?://${source.replace(/[$^]/g, '')}${rest}`);
  }
  if (name === 'origin' && /^[^|]*\w\/\$?$/.test(source)) {
    return because('which has no final slash', source.replace(/\/(\$?)$/, '$1'));
  }
  if (name === 'host' && /^\^?https?\??:\/\/[^|]*$/.test(source)) {
    return because('which has no scheme', source.replace(/https?\??:\/\/|\/$/g, ''));
  }
  const [, flag = '', words] = (name === 'user-agent' && guards && PLAIN_WORDS.exec(source)) || [];
  if (words === undefined) return undefined;
  // A client chooses its own name, so no secret depends on this test.
  return { ...because('which mostly holds more than a name', `${flag}.*(${words}).*`), harmless: true };
}

function mistakenMethod(method: string, guards: boolean, neighbours: readonly Element[]): Mistake | undefined {
  const attribute = 'value';
  if (!METHODS.includes(method)) {
    const hint = 'Name one method, such as POST, and join several with <or>. A step outside an <if> applies to all.';
    return { message: `${method} is not a method that this server knows`, hint, attribute };
  }
  const hasHead = neighbours.some(({ attributes }) => attributes.value?.toUpperCase() === 'HEAD');
  if (method !== 'GET' || !guards || hasHead) return undefined;
  const hint = 'Write <or><method value="GET"/><method value="HEAD"/></or>.';
  return { message: 'a rule on GET does not cover HEAD', hint, attribute, harmless: true };
}

function mistakenAddress(value: string): Mistake | undefined {
  const address = value.split(/\s+/).find((one) => one === '0.0.0.0' || one === '::');
  if (address === undefined) return undefined;
  const hint = 'Write "0.0.0.0/0 ::/0" for every address.';
  return { message: `no client has the address ${address}`, hint, attribute: 'value' };
}

/** Tests in an `<and>` that no request can pass together. */
function contradiction(tests: readonly Element[]): Mistake | undefined {
  const wanted = {
    method: ({ value }: Element['attributes']) => value?.toUpperCase(),
    port: ({ value }: Element['attributes']) => Number(value),
    path: ({ regexp = '' }: Element['attributes']) => /^\^?([\w-]+)(?:\/\.\*|\(\/\.\*\)\?)?\$?$/.exec(regexp)?.[1],
  };
  for (const [kind, read] of Object.entries(wanted)) {
    const values = tests.flatMap(({ name, attributes }) => (name === kind ? (read(attributes) ?? []) : []));
    if (new Set(values).size < 2) continue;
    return {
      message: `this <and> never holds: a request has one ${kind}`,
      hint: `Join the <${kind}> tests with <or>.`,
    };
  }
  return undefined;
}
