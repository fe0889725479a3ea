import { spawnSync } from 'node:child_process';
import { XMLParser, XMLValidator } from 'fast-xml-parser';
import { createServer } from 'ozoned';
import { expect, test } from 'vitest';
import { PROJECT } from '../../support/command.js';
import { tempTree } from '../../support/files.js';
import { configuration } from '../../support/site.js';

const SHOP = `console.log('loading the shop');
const create = () => ({});
export default {
  name: 'shop',
  tags: {
    basket: {
      description: 'Holds <items> & "more".',
      attributes: { size: { type: 'integer', required: true, description: 'How many.' } },
      children: { item: { text: 'string' } },
      create,
    },
    cache: { create },
  },
};`;

/** Calls `printSchema` in a process of its own, which keeps its standard output apart from its errors. */
function printSchema(files, config) {
  const script = `import { printSchema } from ${JSON.stringify(`${PROJECT}dist/src/cli/schema.js`)};
    await printSchema(${JSON.stringify(config)}).catch((error) => { console.error(error.message); process.exitCode = 1; });`;
  return spawnSync(process.execPath, ['--input-type=module', '-e', script], { cwd: tempTree(files), encoding: 'utf8' });
}

/** Returns a function that gives the element at a path below `<server>`, and its type. */
function parse(xsd) {
  expect(xsd).toMatch(/^<\?xml /);
  expect(XMLValidator.validate(xsd)).toBe(true);
  const isArray = (name, _path, _isLeaf, isAttribute) => !isAttribute && /element|attribute/.test(name);
  const options = { ignoreAttributes: false, attributeNamePrefix: '', removeNSPrefix: true, isArray };
  const { schema } = new XMLParser(options).parse(xsd);
  const named = (list, wanted) => list.find(({ name }) => name === wanted);
  const child = ({ type }, name) => {
    const element = named(named(schema.group, type.group.ref).choice.element, name);
    return element && { element, type: named(schema.complexType, element.type) };
  };
  return (...path) => path.reduce(child, { type: named(schema.complexType, 'server') });
}

const loading = (server, host = '') => ({ 'shop.mjs': SHOP, 'a.conf': configuration({ server, host }) });

test('without a configuration, the schema has the built-in tags, at any depth', () => {
  const at = parse(printSchema({}).stdout);
  const { element, type } = at('host', 'site', 'site', 'if', 'then', 'cache', 'authbasic', 'plain');
  expect(element.annotation.documentation).toMatch(/login/);
  expect(type.simpleContent.extension.attribute).toMatchObject([
    { name: 'login', use: 'required' },
    { name: 'password', use: 'required' },
  ]);
  expect(at('host', 'basket')).toBeUndefined();
});

test("a configuration adds its extensions' tags, though its hosts have errors", () => {
  const files = loading('<extension module="shop.mjs"/><host colour="red"/>', '<basket/><nonsense/>');
  const { status, stdout, stderr } = printSchema(files, 'a.conf');
  expect(status).toBe(0);
  expect(stderr).toMatch(/loading the shop/);
  expect(stderr).toMatch(/warning: unknown attribute "colour"/);
  const at = parse(stdout);
  const { element, type } = at('host', 'site', 'basket');
  expect(element.annotation.documentation).toBe('Holds <items> & "more".');
  expect(type.attribute).toMatchObject([{ name: 'size', use: 'required', annotation: { documentation: 'How many.' } }]);
  expect(at('host', 'basket', 'item').type.simpleContent.extension.base).toBe('xs:string');
  // It replaces the built-in <cache>, and declares nothing about its content.
  expect(at('host', 'cache').type).toMatchObject({ mixed: 'true', sequence: { any: { processContents: 'skip' } } });
  expect(at('extension', 'redis')).toBeDefined();
});

test.each([
  ['skipped OCaml code', '<extension findlib-package="eliom.server"><volatiletimeout value="1"/></extension>'],
  ['a setup that declares no children', '<extension module="free.mjs"/>'],
])('%s lets <extension> hold anything', (_, server) => {
  const files = { ...loading(server), 'free.mjs': "export default { name: 'free', setup() {} };" };
  expect(parse(printSchema(files, 'a.conf').stdout)('extension').type.sequence.any).toBeDefined();
});

test.each([
  ['is missing', {}, /cannot read a\.conf/],
  ['is malformed', { 'a.conf': '<ocsigen><server></ocsigen>' }, /<server> is never closed/],
  ['names an extension that does not load', loading('<extension module="absent.mjs"/>'), /cannot load .*absent\.mjs/],
])('there is no schema if the file %s', (_, files, message) => {
  expect(printSchema(files, 'a.conf')).toMatchObject({ status: 1, stdout: '', stderr: expect.stringMatching(message) });
});

test.each([
  [{ children: 'step' }, /tags\.a\.children has the unknown value "step"\. Did you mean "steps"/],
  [{ children: ['b'] }, /tags\.a\.children must be an object/],
  [{ children: { b: { atributes: {} } } }, /tags\.a\.children\.b has the unknown member "atributes"/],
  [
    { children: { b: { attributes: { c: { type: 'int' } } } } },
    /children\.b\.attributes\.c has the unknown type "int"/,
  ],
  [{ text: true }, /tags\.a\.text has the unknown type "true"/],
  [{ description: 1 }, /tags\.a\.description must be text/],
])('the declaration %j is refused', async (members, message) => {
  const extensions = [{ name: 'x', tags: { a: { ...members, create: () => ({}) } } }];
  await expect(createServer({ xml: configuration({}), extensions })).rejects.toThrow(message);
});

test('a declared child may hold itself', async () => {
  const menu = {};
  menu.children = { menu };
  const extensions = [{ name: 'x', children: { menu }, tags: { a: { children: { menu }, create: () => ({}) } } }];
  const server = await createServer({ xml: configuration({ host: '<a/>' }), extensions, log() {} });
  expect((await server.inject('/')).status).toBe(404);
  await server.close();
});
