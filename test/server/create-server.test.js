import { once } from 'node:events';
import net from 'node:net';
import { ConfigError, createServer } from 'ozoned';
import { expect, onTestFinished, test } from 'vitest';
import { answering } from '../chain/steps.js';
import { freePort, listen, send } from '../support/client.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const XML = configuration({ loads: ['redirectmod'], host: '<redirect suburl="" dest="/a"/>' });

test.each([
  ['XML', () => XML],
  ["a file's name", () => `${tempTree({ 'a.conf': XML })}/a.conf`],
  ['options', () => ({ xml: XML })],
])('a server made from %s answers without listening', async (_, config) => {
  const server = await createServer(config());
  expect(await server.inject('/')).toMatchObject({ status: 301, headers: { location: '/a' } });
  await server.close();
});

test('a missing file rejects with a ConfigError', async () => {
  await expect(createServer(`${tempTree()}/none.conf`)).rejects.toThrow(ConfigError);
});

test('inject passes the method, headers and body', async () => {
  const { get } = await answering(({ method, headers, raw }) => async () => ({
    body: `${method} ${headers['x-a']} ${headers['content-length']} ${await raw.req.toArray()}`,
  }));
  expect((await get('/', { method: 'put', headers: { 'X-A': 'b' }, body: 'é' })).body).toBe('PUT b 2 é');
});

test('listen opens every port, and close frees them', async () => {
  const { server, root } = await answering(({ remoteAddress }) => ({ body: `from ${remoteAddress}` }), {
    server: '<port>unix:@ROOT@/s</port>',
  });
  const urls = await server.listen();
  expect(urls).toEqual([expect.stringMatching(/^http:\/\/127\.0\.0\.1:\d+\/$/), `unix:${root}/s`]);
  const port = Number(new URL(urls[0]).port);
  expect((await send(port, '/')).body).toBe('from 127.0.0.1');
  expect((await send(undefined, '/', { socketPath: `${root}/s` })).status).toBe(200);
  await expect(server.listen()).rejects.toThrow(/already listening/);
  await server.close();
  await expect(send(port, '/')).rejects.toThrow(/ECONNREFUSED/);
});

test('close lets a running request finish', async () => {
  const events = new EventTarget();
  const { server, listen: open } = await answering(() => async () => {
    events.dispatchEvent(new Event('arrived'));
    await once(events, 'go');
    return { body: 'finished' };
  });
  const pending = send(await open(), '/');
  await once(events, 'arrived');
  const closing = server.close();
  events.dispatchEvent(new Event('go'));
  expect((await pending).body).toBe('finished');
  await closing;
});

test('if one port is taken, listen rejects and gives the others back', async () => {
  const [taken, port] = [await listen(net.createServer()), await freePort()];
  const { server } = await site({ port, server: `<port>127.0.0.1:${taken}</port>` });
  await expect(server.listen()).rejects.toThrow(/already in use/);
  const other = net.createServer();
  onTestFinished(() => other.close());
  await once(other.listen(port, '127.0.0.1'), 'listening');
});

test('two servers share no extension state', async () => {
  const counter = () => ({ hits: 0 });
  const create = (_, { shared }) => ({
    handle: () => ({ kind: 'found', response: { body: String(++shared(counter).hits) } }),
  });
  const parts = { extensions: [{ name: 'count', tags: { count: { create } } }], host: '<count/>' };
  const [one, two] = [await site(parts), await site(parts)];
  expect([(await one.get('/')).body, (await one.get('/')).body, (await two.get('/')).body]).toEqual(['1', '2', '1']);
});
