import { describe, expect, test } from 'vitest';
import { refusal } from '../../chain/steps.js';
import { site } from '../../support/site.js';

const extension = (body = "'hi'") =>
  `{ name: 'hi', tags: { hi: { create: () => ({ handle: () => ({ kind: 'found', response: { body: ${body} } }) }) } } }`;
const loading = (name) => `<extension module="@ROOT@/${name}"/>`;

test.each([
  '<extension name="redirectmod"/>',
  '<extension name="RedirectMod"/>',
  '<require name="redirectmod"/>',
  '<library name="redirectmod"/>',
  '<extension findlib-package="ocsigenserver.ext.redirectmod"/>',
  '<extension findlib-package="ocsigen.ext.redirectmod"/>',
  '<extension findlib-package="ocsigen_ext.redirectmod"/>',
  '<extension module="/usr/lib/ocsigen/redirectmod.cma"/>',
  '<extension module="redirectmod.cmo"/>',
  '<extension module="lib/redirectmod.cmxs"/>',
  '<extension name="redirectmod"/><require module="redirectmod.cma"/>',
])('%s loads the built-in', async (server) => {
  const { get, logs } = await site({ server, host: '<redirect suburl="" dest="/a"/>' });
  expect((await get('/')).status).toBe(301);
  expect(logs).toEqual([]);
});

test.each([
  ['findlib-package', 'ocsigenserver.ext.ocsipersist-sqlite'],
  ['findlib-package', 'eliom.server'],
  ['module', '/usr/lib/ocaml/str.cma'],
  ['name', 'eliom'],
  ['name', 'ocsipersist'],
])('%s="%s" is skipped with a warning, contents and all', async (attribute, value) => {
  const { logs } = await site({ server: `<extension ${attribute}="${value}"><database file="x"/></extension>` });
  expect(logs).toMatchObject([{ level: 'warn', msg: expect.stringContaining(`site.conf:4:2: skipping ${value}`) }]);
});

describe('from a folder without node_modules', () => {
  test.each([
    ['a.mjs', `export default ${extension()}`],
    ['a.js', `export default ${extension()}`],
    ['a.js', `module.exports = ${extension()}`],
    ['a.cjs', `module.exports = ${extension("require('./b.cjs')")}`, { 'b.cjs': "module.exports = 'hi'" }],
    ['a.cjs', `exports.__esModule = true; exports.default = ${extension()}`],
    ['odd #?% é/a.mjs', `export default ${extension()}`],
    ['a.mjs', `import { defineExtension } from 'ozoned'; export default defineExtension(${extension()})`],
    ['a.ts', `import { Extension } from 'ozoned'; export default ${extension()} satisfies Extension`],
    [
      'a.ts',
      `enum Word { Hi = 'hi' }; export default ${extension('Word.Hi')}`,
      { 'package.json': '{"type":"commonjs"}' },
    ],
    [
      'a.ts',
      `import { h } from './h.js'; import { i } from './i'; export default ${extension('h + i')}`,
      { 'h.ts': "export const h: string = 'h'", 'i.ts': "export const i = 'i' as const" },
    ],
  ])('%s loads, as case %#', async (name, code, more) => {
    const { get } = await site({ files: { [name]: code, ...more }, server: loading(name), host: '<hi/>' });
    expect((await get('/')).body).toBe('hi');
  });
});

test.each([
  ['hi-esm', { type: 'module', exports: { import: './main.js' } }, `export default ${extension()}`],
  ['@scope/hi-cjs', { main: 'main.js' }, `module.exports = ${extension()}`],
])('the package %s is found beside the configuration', async (name, manifest, code) => {
  const files = {
    [`node_modules/${name}/package.json`]: JSON.stringify({ name, ...manifest }),
    [`node_modules/${name}/main.js`]: code,
  };
  const { get } = await site({ files, server: `<extension package="${name}"/>`, host: '<hi/>' });
  expect((await get('/')).body).toBe('hi');
});

test.each([
  [
    'TypeScript',
    '{ "exports": "./a.ts" }',
    {
      'a.ts': `import { h } from './h.js'; import { i } from './i'; export default ${extension('h + i')}`,
      'h.ts': "export const h: string = 'h'",
      'i/index.ts': "export const i = 'i' as const",
    },
  ],
  ['CommonJS', '{}', { 'index.js': `module.exports = require('ozoned').defineExtension(${extension()})` }],
])('a package in %s finds its imports', async (_, manifest, sources) => {
  const entries = Object.entries({ 'package.json': manifest, ...sources });
  const files = Object.fromEntries(entries.map(([name, text]) => [`node_modules/hi/${name}`, text]));
  const { get } = await site({ files, server: '<extension package="hi"/>', host: '<hi/>' });
  expect((await get('/')).body).toBe('hi');
});

test('a module named twice is set up once, with all its contents, before its tags are created', async () => {
  const code = `const calls = [];
    export default { name: 'hi', setup: async (children) => calls.push(children.map(({ name }) => name)),
      tags: { hi: { create() { const body = JSON.stringify(calls);
        return { handle: () => ({ kind: 'found', response: { body } }) } } } } }`;
  const server = '<extension module="@ROOT@/a.mjs"><x/></extension><require module="@ROOT@/./a.mjs"><y/></require>';
  const { get } = await site({ files: { 'a.mjs': code }, server, host: '<hi/>' });
  expect((await get('/')).body).toBe('[["x","y"]]');
});

test('create gets converted attributes and its place in the file', async () => {
  const attributes = {
    n: { type: 'integer', default: 7 },
    size: { type: 'size', default: '1k' },
    on: { type: 'boolean' },
    mode: { type: ['fast', 'slow'] },
    note: {},
  };
  const seen = [];
  const create = (element, { sitePath, host, user }) => {
    seen.push(element.attributes, sitePath, host.name, user);
    return {};
  };
  const hosts =
    '<host hostfilter="a.test"><site path="a"><site path="b"><t on="true" mode="slow"/></site></site></host>';
  await site({ extensions: [{ name: 'x', tags: { t: { attributes, create } } }], hosts });
  expect(seen).toEqual([{ n: 7, size: 1024, on: true, mode: 'slow' }, '/a/b/', 'a.test', undefined]);
});

describe('what cannot be loaded is refused at its line, without a stack', () => {
  const withTag = (tag) => `export default { name: 'x', tags: { t: ${tag} } }`;

  test.each([
    ['a.mjs', null, /a\.mjs: there is no such file/],
    ['a.mjs', '\n\nexport default { name: }', /a\.mjs:3:\d+/],
    ['a.cjs', '\n\nmodule.exports = {,}', /a\.cjs:3/],
    ['a.ts', '\n\nconst a: = 1', /a\.ts:3:\d+/],
    ['a.mjs', '\nthrow new Error("boom")', /a\.mjs:2:\d+: boom/],
    ['café x.mjs', '\nthrow new Error("boom")', /café x\.mjs:2:\d+: boom/],
    ['a.mjs', '\nexport default {,}', /a\.mjs:2:17: /],
    ['a.cjs', 'throw new Error(typeof require("ozoned").found)', /a\.cjs:1:\d+: function/],
    ['a.ts', 'type A = 1;\nthrow new Error("boom")', /a\.ts:2:\d+: boom/],
    ['a.mjs', 'import "./gone.mjs"', /gone\.mjs/],
    ['a.cjs', 'require("./gone.cjs")', /gone\.cjs/],
    ['a.mjs', 'export const name = "x"', /no default export/],
    ['a.mjs', 'export default () => {}', /must be an object/],
    ['a.mjs', 'export default {}', /needs a "name"/],
    ['a.mjs', 'export default { name: "x", tag: {} }', /Did you mean "tags"/],
    ['a.mjs', 'export default { name: "staticmod" }', /already named "staticmod"/],
    ['a.mjs', 'export default { name: "x", setup() { throw new Error("boom") } }', /boom/],
    ['a.mjs', 'export default { name: "x", tags: { static: { create() {} } } }', /both staticmod and x/],
    ['a.mjs', 'export default { name: "x", tags: { site: { create() {} } } }', /belongs to the server/],
    ['a.mjs', withTag('{}'), /tags\.t\.create must be a function/],
    ['a.mjs', withTag('{ create() {}, usersafe: true }'), /Did you mean "userSafe"/],
    ['a.mjs', withTag('{ create() {}, attributes: { n: { type: "integr" } } }'), /Did you mean "integer"/],
  ])('%s holding %j', async (name, code, pattern) => {
    const message = await refusal({ loads: ['staticmod'], files: { [name]: code }, server: loading(name) });
    // A pattern with a line number stands for an error that is shown in the code.
    expect(message).toMatch(pattern.source.includes(':') ? /^\/.*:\d+:\d+: / : /^\S+site\.conf:4:2: /);
    expect(message).toMatch(pattern);
    expect(message).not.toMatch(/^\s+at /m);
  });

  test.each([
    ['<extension name="statcmod"/>', /Did you mean "staticmod"/],
    ['<extension/>', /exactly one of/],
    ['<extension name="staticmod" module="a.js"/>', /exactly one of/],
    ['<extension name="redirectmod"><option/></extension>', /unknown tag <option>/],
    ['<extension package="ozoned-absent"/>', /npm install ozoned-absent/],
    ['<extension package="needy"/>', /Cannot find package 'ozoned-absent'/],
  ])('%s', async (server, pattern) => {
    const files = {
      'node_modules/needy/package.json': '{"type":"module","exports":"./main.js"}',
      'node_modules/needy/main.js': 'import "ozoned-absent"',
    };
    const message = await refusal({ files, server });
    expect(message).toMatch(/^\S+site\.conf:4:\d+: /);
    expect(message).toMatch(pattern);
  });

  test.each([
    ['calls fail', (_, { fail }) => fail('not today', { hint: 'Try tomorrow.' }), /not today.*Try tomorrow/s],
    ['rejects', () => Promise.reject(new Error('boom')), /boom/],
    ['returns nothing', () => {}, /made no step/],
    ['returns a misspelt step', () => ({ handler() {} }), /made no step/],
  ])('a create that %s', async (_, create, pattern) => {
    const message = await refusal({ extensions: [{ name: 'x', tags: { t: { create } } }], host: '<t/>' });
    expect(message).toMatch(/^\S+site\.conf:6:2: /);
    expect(message).toMatch(pattern);
  });
});
