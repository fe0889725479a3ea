// Declarations that stand apart from the code that reads their elements, against that code. checks/schema.js compares values too.
import { createServer } from 'ozoned';
import { expect, test } from 'vitest';
import { configuration } from '../../support/site.js';
import { allDeclarations, builtIns, childrenOf, declarationAt } from './declarations.js';

/** A name that is near no other, so that the error lists all that are expected. */
const BOGUS = 'zzzzzzzzzzzzzzzzzzzz';

/** The names that the server expects where `hosts`, the inside of `<server>`, has `BOGUS`. */
async function expectedNames(hosts) {
  const xml = configuration({ loads: builtIns.map(({ name }) => name), hosts });
  const error = await createServer({ xml, log() {} }).then(
    (server) => server.close(),
    (refusal) => refusal,
  );
  const { hint } = error.problems.find(({ message }) => message.startsWith('unknown') && message.includes(BOGUS));
  return /^Expected one of: (.*)\.$/.exec(hint)?.[1].split(', ').sort() ?? [];
}

/** Writes start tags such as `a b="c"` inside each other, around `inside`. */
const nest = (tags, inside = '') => tags.reduceRight((text, tag) => `<${tag}>${text}</${tag.split(' ')[0]}>`, inside);

const declared = (tags) => declarationAt(tags.map((tag) => tag.split(' ')[0]));

test.each(['extension', 'require', 'library'])('<%s> has the attributes that the server reads', async (path) => {
  const tags = path.split('/');
  const names = await expectedNames(nest(tags.with(-1, `${tags.at(-1)} ${BOGUS}=""`)));
  expect(Object.keys(declared(tags).attributes ?? {}).sort()).toEqual(names);
});

test.each([
  [['host', 'authbasic realm="r"']],
  [['host', 'authsession route="in"']],
  [['host', 'cgi dir="." root=""']],
  [['host', 'fastcgi regexp="a" dir="." script="a" address="127.0.0.1:9"']],
  [['host', 'php dir="." address="127.0.0.1:9"']],
  ...['deflate compress="only"', 'defaultindex', 'hidefile', 'forbidfile', 'charset', 'contenttype'].map((tag) => [
    ['host', tag],
  ]),
])('%j has the children that the server reads', async (tags) => {
  expect(Object.keys(childrenOf(declared(tags))).sort()).toEqual(await expectedNames(nest(tags, `<${BOGUS}/>`)));
});

test('the conditions are those that <if> reads', async () => {
  const conditions = await expectedNames(`<host><if><${BOGUS}/><then/></if></host>`);
  expect(Object.keys(childrenOf(declared(['host', 'if', 'not', 'and']))).sort()).toEqual(conditions);
});

test.each(builtIns)('$name declares the children that its <extension> takes', async ({ name, children = {} }) => {
  expect(Object.keys(children).sort()).toEqual(
    await expectedNames(`<extension name="${name}"><${BOGUS}/></extension>`),
  );
});

test('every built-in element and attribute has a one-line description, and no element allows any content', () => {
  const isLine = (description) => /^[^\n]{5,240}$/.test(description ?? '');
  const faults = allDeclarations().flatMap(({ path, declaration: { description, attributes = {}, children } }) => [
    ...(isLine(description) && children !== 'any' ? [] : [path.join('/')]),
    ...Object.keys(attributes)
      .filter((name) => !isLine(attributes[name].description))
      .map((name) => `${path.join('/')}@${name}`),
  ]);
  expect(faults).toEqual([]);
});
