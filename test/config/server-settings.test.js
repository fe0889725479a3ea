import os from 'node:os';
import path from 'node:path';
import { parseSize } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { readConfiguration } from '../../dist/src/config/configuration.js';
import { refusal } from '../chain/steps.js';
import { tempTree } from '../support/files.js';
import { site } from '../support/site.js';

const wrap = (inside) => `<ocsigen><server>${inside}</server></ocsigen>`;
const read = (inside) => readConfiguration({ file: 'a.conf', xml: wrap(inside) });

function settingsOf(inside) {
  const { settings, problems } = read(inside);
  expect(problems.map(({ message }) => message)).toEqual([]);
  return settings;
}

test('the defaults are the documented ones', () => {
  expect(settingsOf('')).toMatchObject({
    charset: 'utf-8',
    maxRequestBodySize: 8 * 2 ** 20,
    clientTimeout: 30,
    keepAliveTimeout: 75,
    serverTimeout: 60,
    shutdownTimeout: 10,
    drainTimeout: 3600,
    maxRetries: 10,
    workers: 1,
    debug: false,
  });
});

test.each([
  ['<logdir>var/log</logdir>', { logDir: path.resolve('var/log') }],
  ['<syslog>local3</syslog>', { syslog: 'local3' }],
  ['<accesslog format="combined"/>', { accessLog: { format: 'combined', omit: [], mask: false } }],
  ['<datadir>/data</datadir>', { dataDir: '/data' }],
  ['<commandpipe>pipe</commandpipe>', { commandPipe: path.resolve('pipe') }],
  ['<user> www </user><group>007</group>', { user: 'www', group: '007' }],
  ['<host/><charset>iso-8859-1</charset>', { charset: 'iso-8859-1' }],
  ['<uploaddir>/up</uploaddir>', { uploadDir: '/up' }],
  ['<maxuploadfilesize>2MB</maxuploadfilesize>', { maxUploadFileSize: 2e6 }],
  ['<maxrequestbodysize>infinity</maxrequestbodysize>', { maxRequestBodySize: Infinity }],
  ['<timeout>5</timeout>', { clientTimeout: 5 }],
  ['<clienttimeout>6</clienttimeout>', { clientTimeout: 6 }],
  ['<keepalivetimeout>7</keepalivetimeout>', { keepAliveTimeout: 7 }],
  ['<servertimeout>8</servertimeout>', { serverTimeout: 8 }],
  ['<shutdowntimeout>notimeout</shutdowntimeout>', { shutdownTimeout: Infinity }],
  ['<draintimeout>9</draintimeout>', { drainTimeout: 9 }],
  ['<maxconnected>500</maxconnected>', { maxConnected: 500 }],
  ['<maxretries>0</maxretries>', { maxRetries: 0 }],
  ['<maxretries>200</maxretries>', { maxRetries: 200 }],
  ['<workers>3</workers>', { workers: 3 }],
  ['<workers>auto</workers>', { workers: os.availableParallelism() }],
  ['<debugmode/>', { debug: true }],
  ['<usedefaulthostname/>', { useDefaultHostname: true }],
  ['<disablepartialrequests/>', { disablePartialRequests: true }],
])('%s is read', (xml, expected) => {
  expect(settingsOf(xml)).toMatchObject(expected);
});

test.each([
  '<user></user><group/><logdir> </logdir><timeout/><charset/><mimefile/>',
  '<ssl><certificate></certificate><privatekey/></ssl>',
  '<minthreads>1</minthreads><maxthreads>9</maxthreads><respectpipeline/><findlib path="/lib"/>',
  '<maxdetachedcomputationsqueued>9</maxdetachedcomputationsqueued>',
  '<netbuffersize>8192</netbuffersize><filebuffersize>8kB</filebuffersize>',
])('%s is accepted and changes nothing', (xml) => {
  expect(settingsOf(xml)).toEqual(settingsOf(''));
});

test.each([
  ['<timeout>soon</timeout>', /bad <timeout>.*number/],
  ['<timeout>-1</timeout>', /at least/],
  ['<keepalivetimeout>99999999999</keepalivetimeout>', /at most/],
  ['<workers>0</workers>', /at least 1/],
  ['<maxconnected>1.5</maxconnected>', /whole number/],
  ['<maxrequestbodysize>8 parsecs</maxrequestbodysize>', /size such as/],
  ['<charset>a;b</charset>', /charset such as/],
  ['<syslog>nowhere</syslog>', /"daemon"/],
  ['<accesslog format="xml"/>', /"json" or "combined" or "off"/],
  ['<logdir mode="x">a</logdir>', /unknown attribute "mode"/],
  ['<logdri>a</logdri>', /Did you mean "logdir"/],
  ['<static dir="."/>', /inside a <host>/],
  ['<mimefile>@ROOT@/none</mimefile>', /cannot read .*none/],
  ['<port protocol="FTP">21</port>', /"HTTP" or "HTTPS"/],
  ['<port protocol="HTTPS">443</port>', /needs a certificate/],
  ['<port>81</port><port>81</port>', /twice/],
  ['<ssl><certificate>a</certificate></ssl>', /needs both/],
  ['<host hostfilter="a,b"/>', /separate names with spaces/],
  ['<host defaulthttpport="0"/>', /defaulthttpport/],
  ...['', '65536', '-1', 'http', '::1:80', '[nope]:80', '1.2.3:80', '127.0.0.1', 'unix:'].map((port) => [
    `<port>${port}</port>`,
    /expected a port such as/,
  ]),
])('%s is refused', async (server, pattern) => {
  const message = await refusal({ server });
  expect(message).toMatch(/^\S+site\.conf:4:\d+: /);
  expect(message).toMatch(pattern);
});

test.each([
  ['80', { number: 80 }],
  ['*:80', { number: 80, host: '0.0.0.0' }],
  ['[::]:80', { number: 80, host: '::' }],
  [' 127.0.0.1:81 ', { number: 81, host: '127.0.0.1' }],
  ['[::1]:82', { number: 82, host: '::1' }],
  ['unix:/run/a.sock', { number: 0, path: '/run/a.sock' }],
])('the port "%s" is read', (text, expected) => {
  const { ports } = settingsOf(`<port protocol="HTTP">${text}</port>`);
  expect(ports).toEqual([{ ...expected, ssl: false, position: expect.anything() }]);
});

test.each([
  ['10 10B 10o', 10],
  ['2kB 2ko', 2e3],
  ['2MB 2Mo', 2e6],
  ['2GB 2Go', 2e9],
  ['2TB 2To', 2e12],
  ['2k 2kiB 2kio', 2 ** 11],
  ['2M 2m 2MiB 2Mio', 2 ** 21],
  ['2G 2g 2GiB', 2 ** 31],
  ['2T 2Tio', 2 ** 41],
])('the sizes %s are %d bytes', (texts, bytes) => {
  for (const text of texts.split(' ')) expect(parseSize(text), text).toBe(bytes);
});

test.each(['', 'MB', '-1', '1e3', '0x10', '2PB', '2iB'])('"%s" is no size', (text) => {
  expect(() => parseSize(text)).toThrow(/expected a size/);
});

describe('<extconf>', () => {
  const host = (name) => `<host hostfilter="${name}"/>`;

  test('splices in each *.conf, sorted, where it stands', () => {
    const root = tempTree({
      'a [x]/2.conf': wrap(`${host('two')}<maxretries>3</maxretries>`),
      'a [x]/1.conf': wrap(host('one')),
      'a [x]/3.conf': { link: '../linked' },
      'a [x]/4.conf~': 'a backup',
      'a [x]/sub.conf/5.conf': 'in a folder',
      linked: wrap(host('three')),
    });
    const { hosts, settings, problems } = read(`${host('first')}<extconf dir="${root}/a [x]"/>${host('last')}`);
    expect(problems).toEqual([]);
    expect(hosts.map(({ info }) => info.name)).toEqual(['first', 'one', 'two', 'three', 'last']);
    expect(settings.maxRetries).toBe(3);
  });

  test('warns of a missing folder', async () => {
    const { logs } = await site({ server: '<extconf dir="@ROOT@/none"/>' });
    expect(logs).toMatchObject([{ level: 'warn', msg: expect.stringMatching(/site\.conf:4:2: .*none/) }]);
  });

  test.each([
    ['a faulty file', wrap('\n<host><nope/></host>'), /d\/a\.conf:2:8: unknown tag <nope>/],
    ['a fragment', '<host/>', /d\/a\.conf:1:2: .*<ocsigen><server>/s],
    ['a dangling link', { link: 'gone' }, /cannot read .*a\.conf/],
    ['a folder that includes itself', wrap('<extconf dir="@ROOT@/d"/>'), /includes itself/],
  ])('fails the load for %s', async (_, content, pattern) => {
    expect(await refusal({ files: { 'd/a.conf': content }, server: '<extconf dir="@ROOT@/d"/>' })).toMatch(pattern);
  });
});
