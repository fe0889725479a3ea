import { createServer } from 'ozoned';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readConfiguration } from '../../dist/src/config/configuration.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

function setEnv(variables) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  onTestFinished(() => vi.unstubAllEnvs());
}

/** The value of `${OZ_A}` in an attribute, or else the errors. */
function resolved(server, files) {
  const root = tempTree(files);
  const xml = configuration({ server, host: '<a b="${OZ_A}"/>' }).replaceAll('@ROOT@', root);
  const { hosts, problems } = readConfiguration({ file: 'a.conf', xml });
  return problems.length > 0 ? problems.map(({ message }) => message) : hosts[0].body[0].attributes.b;
}

test.each(['<a "b"> &amp; \\\\', '"/><forbidden/><a b="', '${OZ_B} $& $1', ' é '])(
  'the value %j stays text',
  (value) => {
    setEnv({ OZ_A: value, OZ_B: 'b' });
    expect(resolved('<env name="OZ_A"/><env name="OZ_B"/>')).toBe(value);
  },
);

test.each([
  ['file', { secret: 'file\r\n' }, 'variable'],
  [' a b', { secret: ' a b \t\n \n' }, undefined],
  ['file', { secret: { encoding: 'utf16le', text: '\ufefffile\r\n' } }, undefined],
  ['variable', {}, 'variable'],
  ['default', {}, ''],
  ['default', {}, undefined],
])('the file comes before the variable, and that before the default: %s', (expected, files, variable) => {
  setEnv({ OZ_A: variable });
  expect(resolved('<env name="OZ_A" file="@ROOT@/secret" default="default"/>', files)).toBe(expected);
});

test.each([
  ['<env name="OZ_A"/><workers>${OZ_A}</workers>', /^OZ_A has no value: the environment variable is not set$/],
  ['<env name="constructor"/>', /^constructor has no value/],
  ['<env name="OZ_A" file="@ROOT@/none"/>', /^OZ_A has no value: .*none does not exist/],
  ['<env name="OZ_A" file="@ROOT@/empty" default="d"/>', /^OZ_A has no value: .*empty is empty/],
  ['<env name="OZ_A" file="@ROOT@" default="d"/>', /^cannot read /],
  ['<env name="OZ_A" default="a"/><env name="OZ_A" default="b"/>', /^OZ_A already has another value, from a.conf:4:2/],
  ['<env name="OZ-A" default="a"/>', /is not the name of a variable/],
  ['<env name="OZ_A" default="a">b</env>', /text/],
])('%s is one error', (server, message) => {
  expect(resolved(server, { empty: '\n' })).toEqual([expect.stringMatching(message)]);
});

test('a name holds in settings, in included files, in later declarations and before its own', () => {
  const root = tempTree({
    'd/a.conf': '<ocsigen><server><env name="OZ_A" default="${OZ_N}0"/><workers>${OZ_N}</workers></server></ocsigen>',
  });
  const server = `<maxretries>\${OZ_A}</maxretries><extconf dir="\${OZ_D}"/>
    <env name="OZ_N" default="3"/><env name="OZ_D" default="${root}/d"/>`;
  const { settings, problems, clues } = readConfiguration({ file: 'a.conf', xml: configuration({ server }) });
  expect([problems, clues, settings.workers, settings.maxRetries]).toEqual([[], [], 3, 30]);
});

test('a name that is not declared stays as it is, with a warning', async () => {
  setEnv({ OZ_A: 'private' });
  const { get, logs } = await site({ loads: ['redirectmod'], host: '<redirect suburl="a" dest="/${OZ_A}/${own}"/>' });
  expect(decodeURIComponent((await get('/a')).headers.location)).toBe('/${OZ_A}/${own}');
  expect(logs.map(({ msg }) => msg)).toEqual([expect.stringMatching(/:6:\d+: \$\{OZ_A\} is not declared.*<env name/)]);
});

test("a secret is not served, and not replaced in a user's file", async () => {
  const { get } = await site({
    loads: ['*'],
    server: '<env name="OZ_A" file="@ROOT@/secret"/>',
    host: '<userdirs homes="@ROOT@"/><static dir="@ROOT@"/>',
    files: { secret: 'private', 'ann/public_html/': '', 'ann/.ocsigen': '<redirect suburl="a" dest="/${OZ_A}"/>' },
  });
  expect((await get('/secret')).status).toBe(404);
  expect(decodeURIComponent((await get('/~ann/a')).headers.location)).toBe('/${OZ_A}');
});

test('an error shows a secret by its name', async () => {
  const server = `<env name="OZ_A" file="${tempTree({ secret: 'private' })}/secret"/><workers>\${OZ_A}</workers>`;
  const xml = configuration({ loads: ['*'], server, host: '<revproxy to="${OZ_A}"/>' });
  const { message } = await createServer({ xml }).catch((error) => error);
  expect(message).toMatch(/bad <workers>.*"\$\{OZ_A\}".*"\$\{OZ_A\}" is not the address/s);
  expect(message).not.toContain('private');
});

test('<extconf> takes names that end in conf without a dot, if they are configurations', () => {
  const host = (name) => `<ocsigen><server><host hostfilter="${name}"/></server></ocsigen>`;
  const root = tempTree({
    'a-conf': host('a'),
    'b.conf': host('b'),
    'c.conf~': host('c'),
    autoconf: 'x',
    'dconf/': '',
  });
  const xml = configuration({ hosts: `<extconf dir="${root}"/>` });
  const { hosts, problems, warnings } = readConfiguration({ file: 'a.conf', xml });
  expect([hosts.map(({ label }) => label), problems]).toEqual([['host a', 'host b'], []]);
  expect(warnings.map(({ message }) => message)).toEqual([`skipping ${root}/autoconf: it holds no <ocsigen>`]);
});
