import { createServer, found } from 'ozoned';
import { expect, test } from 'vitest';
import { readConfiguration } from '../../../dist/src/config/configuration.js';
import { loadExtensions } from '../../../dist/src/config/loader/load-extensions.js';
import { configuration, site } from '../../support/site.js';

async function loaded(parts) {
  const { extensions, problems } = await loadExtensions(
    readConfiguration({ file: 'a', xml: configuration(parts) }),
    [],
  );
  expect(problems).toEqual([]);
  return [...extensions.keys()].map(({ name }) => name);
}

test('name="*" loads only what is used, in its own place and in the order of first use', async () => {
  const host = '<site path="a"><iffound><deflate/></iffound></site><static dir="."/><cors/>';
  const names = await loaded({ loads: ['statusmod', '*', 'cors'], host });
  expect(names).toEqual(['statusmod', 'accesscontrol', 'deflatemod', 'staticmod', 'cors']);
  expect(await loaded({ loads: ['*'] })).toEqual([]);
});

test('it leaves a tag to the extension of a later line', async () => {
  const { get } = await site({
    loads: ['*'],
    server: '<extension module="@ROOT@/mine.mjs"/>',
    host: '<cache/>',
    files: {
      'mine.mjs': `export default { name: 'mine', tags: { cache: { create: () => ({
        handle: () => (${JSON.stringify(found({ body: 'mine' }))}) }) } } }`,
    },
  });
  expect((await get('/')).body).toBe('mine');
});

test("it gives users' files their tags", async () => {
  const { get } = await site({
    loads: ['*'],
    host: '<userconf regexp="~a/(.*)" conf="@ROOT@/rules" prefix="~a" url="\\1" localpath="@ROOT@"/>',
    files: { rules: '<redirect suburl="x" dest="/y"/>' },
  });
  expect((await get('/~a/x')).status).toBe(301);
});

test.each([
  [{ server: '<extension name="*"><compress level="1"/></extension>' }, /name="\*" takes no settings/],
  [{ loads: ['*'], host: '<statik/>' }, /Did you mean <static>\?$/],
])('%j is refused', (parts, message) => expect(createServer({ xml: configuration(parts) })).rejects.toThrow(message));

test.each(['respond', 'requestheader', 'drop', 'accel', 'throttle'])(
  "an extension's own <%s> keeps its name",
  async (tag) => {
    const create = () => ({ handle: () => ({ kind: 'found', response: { body: 'own' } }) });
    const loads = ['redirectmod', 'outputfilter', 'accesscontrol', 'staticmod', '*'];
    const { get } = await site({
      loads,
      extensions: [{ name: 'own', tags: { [tag]: { create } } }],
      host: `<${tag}/>`,
    });
    expect((await get('/')).body).toBe('own');
  },
);
