import net from 'node:net';
import { describe, expect, test } from 'vitest';
import { certificateFiles, ssl } from '../support/certificates.js';
import { connect } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';
import { handshake } from './secure.js';

const GET = 'GET / HTTP/1.1\r\nhost: a\r\n\r\n';
const LAST = 'GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n';
const v1 = (address) => `PROXY ${address.includes(':') ? `TCP6 ${address} ::1` : `TCP4 ${address} 10.0.0.1`} 5 80\r\n`;
const v2 = (hex) => Buffer.from(`0d0a0d0a000d0a515549540a${hex}`, 'hex');

const handle = ({ remoteAddress, remotePort }) => ({
  kind: 'found',
  response: { body: `<${remoteAddress} ${remotePort}>` },
});

async function proxied(peers, server = '') {
  const made = await site({
    files: await certificateFiles('a.test'),
    server: `<port proxy-protocol="${peers}">127.0.0.1:0</port>
      <port protocol="HTTPS" proxy-protocol="${peers}">127.0.0.1:0</port>${ssl('a.test')}${server}`,
    extensions: [{ name: 'who', tags: { who: { create: () => ({ handle }) } } }],
    host: '<who/>',
  });
  const [direct, port, secure] = (await made.server.listen()).map((url) => Number(new URL(url).port));
  return { ...made, direct, port, secure };
}

async function answer(port, ...parts) {
  const peer = await connect(port);
  peer.socket.write(Buffer.concat([...parts, LAST].map((part) => Buffer.from(part))));
  return peer.closed;
}

describe('proxy-protocol', () => {
  test.each([
    [v1('192.0.2.7'), '<192.0.2.7 5>'],
    [v1('2001:DB8:0::1'), '<2001:db8::1 5>'],
    [v2('2111000cc00002070a00000100050050'), '<192.0.2.7 5>'],
    [v2('21110010c00002070a000001000500500400010f'), '<192.0.2.7 5>'],
    [v2(`2121002420010db8${'0'.repeat(23)}1${'0'.repeat(31)}100050050`), '<2001:db8::1 5>'],
    ['PROXY UNKNOWN\r\n', '<127.0.0.1 '],
    [v2('20000000'), '<127.0.0.1 '],
  ])('header %# names the client', async (header, client) => {
    expect(await answer((await proxied('127.0.0.0/8')).port, header)).toContain(client);
  });

  test('"unix" names the peers of a Unix socket, and of no other port', async () => {
    const { root, server } = await site({
      server: '<port proxy-protocol="unix">unix:@ROOT@/socket</port>',
      extensions: [{ name: 'who', tags: { who: { create: () => ({ handle }) } } }],
      host: '<who/>',
    });
    await server.listen();
    const socket = net.connect(`${root}/socket`);
    socket.write(v1('192.0.2.7') + LAST);
    expect((await socket.toArray()).join('')).toContain('<192.0.2.7 5>');
    await expect(proxied('unix')).rejects.toThrow(/expected an IP address/);
  });

  test('the header comes before the TLS handshake', async () => {
    const { socket } = await connect((await proxied('127.0.0.1')).secure);
    socket.removeAllListeners('data');
    await new Promise((written) => socket.write(v1('192.0.2.7'), written));
    const secure = await handshake(undefined, { socket });
    secure.write(LAST);
    expect(String(Buffer.concat(await secure.toArray()))).toContain('<192.0.2.7 5>');
  });

  test.each([
    ['127.0.0.1', '', 'it sent no PROXY header'],
    ['127.0.0.1', 'PROXY TCP4 ::1 ::1 5 80\r\n', 'malformed'],
    ['127.0.0.1', v2('21110004c0000207'), 'malformed'],
    ['10.0.0.0/8', v1('10.0.0.5'), 'it is not named in proxy-protocol'],
    ['10.0.0.0/8', '', 'it is not named in proxy-protocol'],
  ])('case %# is closed, with a warning', async (peers, header, why) => {
    const { port, logs } = await proxied(peers);
    expect(await answer(port, header)).toBe('');
    expect(logs.at(-1).msg).toMatch(new RegExp(`refused a connection from 127.0.0.1 .*${why}`));
  });

  test('an ordinary port does not believe the header', async () => {
    expect(await answer((await proxied('127.0.0.1')).direct, v1('192.0.2.7'))).toMatch(/^HTTP\/1.1 400/);
  });

  test.each(['', 'balancer', '10.0.0.0/99'])('"%s" fails the load', async (peers) => {
    await expect(proxied(peers)).rejects.toThrow(/:4:\d+: .*expected an IP address or a block/);
  });
});

test('<maxconnectionsperaddress> counts an IPv6 /64 as one client, until a connection ends', async () => {
  const { port, direct } = await proxied('127.0.0.1', '<maxconnectionsperaddress>1</maxconnectionsperaddress>');
  async function hold(to, header) {
    const peer = await connect(to);
    peer.socket.write(header + GET);
    await eventually(() => expect(peer.received).toContain('200 OK'));
    return peer;
  }
  const held = await hold(port, v1('2001:db8::1'));
  await hold(direct, '');
  expect(await answer(direct)).toBe('');
  expect(await answer(port, v1('2001:db8::2'))).toBe('');
  expect(await answer(port, v1('2001:db8:0:1::1'))).toContain('200 OK');
  held.socket.destroy();
  await eventually(async () => expect(await answer(port, v1('2001:db8::2'))).toContain('200 OK'));
});
