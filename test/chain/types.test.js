import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/command.js';
import { tempTree } from '../support/files.js';

const HEAD = `import * as o from 'ozoned';
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function is<Wanted>(): <Actual>(value: Actual, ...same: Same<Actual, Wanted> extends true ? [] : [never]) => void;
`;

const step = (members) => `export const step: o.Step = { ${members} };`;
const tag = (attributes, use = '') =>
  `{ attributes: { ${attributes} }, create({ attributes: a }) { ${use}; return {}; } }`;
const inline = (tags) => `export default o.defineExtension({ name: 'x', tags: { ${tags} } });`;
const BARE = "{ create: () => ({ handle: (request) => ({ kind: 'found', response: { body: request.path } }) }) }";
const EVERY_TYPE = tag(
  `who: { required: true }, note: {}, n: { type: 'integer', default: 1 }, on: { type: 'boolean' },
   mode: { type: ['a', 'b'], required: true }, re: { type: 'pattern', required: true }, to: { type: 'url-template' }`,
  `is<string>()(a.who); is<string | undefined>()(a.note); is<number>()(a.n); is<boolean | undefined>()(a.on);
   is<'a' | 'b'>()(a.mode); is<o.Pattern>()(a.re); is<o.UrlTemplate | undefined>()(a.to)`,
);

const RIGHT = {
  'defineTag infers each type': `o.defineTag(${EVERY_TYPE});`,
  'an inline tag infers each type': inline(`one: ${EVERY_TYPE}`),
  'an inline tag without attributes': inline(`one: ${BARE}`),
  'inline tags with and without attributes': inline(`one: ${BARE}, two: ${EVERY_TYPE}`),
  'inline and defined tags': inline(`one: o.defineTag(${BARE}), two: o.defineTag(${EVERY_TYPE}), three: ${BARE}`),
  'an inline tag that reads its context': inline('one: { create: ({ text }, { fail }) => (text ? {} : fail("no")) }'),
  'an extension without tags': "o.defineExtension({ name: 'x', setup: (children) => is<number>()(children.length) });",
  'satisfies, with inline tags': `export default { name: 'x', tags: { one: ${BARE}, two: ${tag('who: { required: true }', 'String(a.who)')} } } satisfies o.Extension;`,
  'satisfies, with defined tags': `export default { name: 'x', tags: { one: o.defineTag(${EVERY_TYPE}) } } satisfies o.Extension;`,
  'plain answers': step(
    "handle: async (request, status) => status === 404 ? { kind: 'retry-with', request } : { kind: 'stop-all', status, cookies: [{ name: 'a', value: 'b' }] }",
  ),
  'a Fetch response, made later': step("handle: () => o.found(async () => new Response('x'))"),
  'a filter': step("filter: (_, reply) => o.found({ ...reply, headers: { ...reply.headers, a: 'b' } })"),
};

const WRONG = {
  'an unknown kind': step("handle: () => ({ kind: 'fuond', response: {} })"),
  'no answer': step('handle() {}'),
  'a bare response': step("handle: () => ({ body: 'x' })"),
  'found without a response': step("handle: () => ({ kind: 'found' })"),
  'stop-all without a status': step("handle: async () => ({ kind: 'stop-all' })"),
  'a status as text': step("handle: () => o.next('404')"),
  'a number as the body': step('handle: () => o.found({ body: 1 })'),
  'a URL in place of a request': step("handle: () => ({ kind: 'retry-with', request: '/x' })"),
  'a changed request': step("handle(request) { request.path = '/'; return o.next(); }"),
  'a wrong answer in an inline tag': inline("one: { create: () => ({ handle: () => ({ kind: 'found' }) }) }"),
  'a wrong answer under satisfies':
    "export default { name: 'x', tags: { one: { create: () => ({ handle: () => 1 }) } } } satisfies o.Extension;",
  'an undeclared attribute': `o.defineTag(${tag('who: {}', 'a.whom')});`,
  'an undeclared attribute, inline': inline(`one: ${tag('who: {}', 'a.whom')}`),
  'an attribute of a tag without any': 'o.defineTag({ create: ({ attributes }) => (attributes.who, {}) });',
  'an attribute of an inline tag without any': inline('one: { create: ({ attributes }) => (attributes.who, {}) }'),
  'an optional attribute taken for granted': `o.defineTag(${tag('who: {}', 'a.who.length')});`,
  'a number taken for text': inline(`one: ${tag("n: { type: 'integer', required: true }", 'a.n.length')}`),
  'a word outside the list': `o.defineTag(${tag("mode: { type: ['a', 'b'] }", "a.mode === 'c'")});`,
  'an unknown type': `o.defineTag(${tag("n: { type: 'int' }")});`,
  'an unknown type, inline': inline(`one: ${tag("n: { type: 'int' }")}`),
  'a type other than the inferred one': `o.defineTag(${tag('who: {}', 'is<string>()(a.who)')});`,
};

test('right extensions compile, with inferred types, and each wrong one is an error', () => {
  const cases = Object.entries({ ...RIGHT, ...WRONG });
  const compilerOptions = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    module: 'nodenext',
    target: 'es2023',
    types: ['node'],
    typeRoots: [`${PROJECT}node_modules/@types`],
  };
  const root = tempTree({
    ...Object.fromEntries(cases.map(([, code], index) => [`case${index}.mts`, HEAD + code])),
    'tsconfig.json': JSON.stringify({ compilerOptions }),
    'node_modules/ozoned': { link: PROJECT },
  });
  const tsc = `${PROJECT}node_modules/typescript/bin/tsc`;
  const { stdout } = spawnSync(process.execPath, [tsc, '--pretty', 'false'], { cwd: root, encoding: 'utf8' });
  for (const [index, [name]] of cases.entries()) {
    const errors = stdout.split('\n').filter((line) => line.startsWith(`case${index}.mts(`));
    if (name in RIGHT) expect.soft(errors, name).toEqual([]);
    else expect.soft(errors, name).not.toEqual([]);
  }
});
