import { once } from 'node:events';
import http2 from 'node:http2';
import express from 'express';
import { generate } from 'selfsigned';
import { expect, onTestFinished, test } from 'vitest';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';

test('Express answers an HTTP/2 request that a step gives it through request.raw', async () => {
  const app = express()
    .use(express.json())
    .post('/notes', (req, res) => res.status(201).cookie('a', '1').json([req.body, req.query.q, req.protocol]));
  const onRequest = ({ raw }) => {
    app(raw.req, raw.res);
    return { kind: 'abandon' };
  };
  const { cert, private: key } = await generate([{ name: 'commonName', value: 'localhost' }], { keyType: 'ec' });
  const { server, logs, accessLog } = await site({
    files: { cert, key },
    extensions: [{ name: 'test', hooks: { onRequest } }],
    server: `<port protocol="HTTPS">127.0.0.1:0</port>
      <ssl><certificate>@ROOT@/cert</certificate><privatekey>@ROOT@/key</privatekey></ssl>`,
  });
  const url = (await server.listen()).find((one) => one.startsWith('https:'));
  const session = http2.connect(url, { rejectUnauthorized: false });
  onTestFinished(() => session.destroy());
  const post = async (path) => {
    const headers = { ':method': 'POST', ':path': path, 'content-type': 'application/json', 'content-length': 7 };
    const stream = session.request(headers).end('{"a":1}');
    const [head] = await once(stream, 'response');
    return [head[':status'], head['set-cookie'], (await stream.toArray()).join('')];
  };
  expect(await post('/notes?q=x')).toEqual([201, ['a=1; Path=/'], '[{"a":1},"x","https"]']);
  expect(await post('/other')).toEqual([404, undefined, expect.stringContaining('Cannot POST /other')]);
  await eventually(() => expect(accessLog.join('')).toMatch(/201.*404/s));
  expect(logs).toEqual([]);
});
