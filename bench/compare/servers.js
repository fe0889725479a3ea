// How each server is started: on loopback, on one core, with its access log off where it can be.
import os from 'node:os';
import { fileURLToPath } from 'node:url';
import { freePort, root, run, SSL, startOzoned, startServer, write } from '../harness.js';

export const SERVER_CORE = ['taskset', '-c', '0'];
export const CLIENT_CORE = ['taskset', '-c', '1'];

/** The Node that runs ozoned and its peers. */
export const runtime = { node: process.execPath };

const WWW = `${root}/www`;
const NODE_PEER = fileURLToPath(new URL('node-peer.js', import.meta.url));

/** Writes the configuration that `describe(port)` gives, and starts `command(file, port)`. */
async function configured(describe, command, { core = SERVER_CORE, env } = {}) {
  const port = await freePort();
  write({ [`${port}/conf`]: describe(port, `${root}/${port}`) });
  return startServer([...core, ...command(`${root}/${port}/conf`, port)], port, { env: { ...process.env, ...env } });
}

export async function ozoned(inside = '<host><static dir="www"/></host>', { loads = [], tls, ...options } = {}) {
  const port = tls && (await freePort());
  const secure = tls ? `<port protocol="HTTPS">127.0.0.1:${port}</port>${SSL}` : '';
  const how = { loads: ['staticmod', ...loads], via: SERVER_CORE, ...runtime, ...options };
  const server = await startOzoned(secure + inside, how);
  return Object.assign(server, tls && { port });
}

export function nginx({ gzip, upstream, core, tls } = {}) {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  const proxy = 'proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";';
  const describe = (port, folder) => `
    daemon off; worker_processes 1; pid ${folder}/pid; error_log stderr;
    events { worker_connections 4096; }
    http {
      access_log off; sendfile on; keepalive_requests 100000000; default_type text/plain;
      ${temporary.map((name) => `${name}_temp_path ${folder}/${name};`).join(' ')}
      ${gzip ? 'gzip on; gzip_types text/plain;' : ''}
      ${upstream ? `upstream origin { server 127.0.0.1:${upstream}; keepalive 128; }` : ''}
      ${tls ? `ssl_certificate ${root}/crt; ssl_certificate_key ${root}/key; ssl_protocols TLSv1.2 TLSv1.3;` : ''}
      server { listen 127.0.0.1:${port} ${tls ? 'ssl http2' : ''}; location / { ${upstream ? proxy : `root ${WWW};`} } }
    }`;
  return configured(describe, (file) => ['nginx', '-e', 'stderr', '-c', file], { core });
}

export function caddy({ gzip, upstream, tls } = {}) {
  const proxy = `reverse_proxy 127.0.0.1:${upstream} {\ntransport http {\nkeepalive_idle_conns_per_host 128\n}\n}`;
  const handler = upstream ? proxy : `root * ${WWW}\nfile_server`;
  const describe = (port) =>
    `{\nadmin off\nauto_https off\n}\n:${port} {\nbind 127.0.0.1\n${tls ? 'tls crt key' : ''}\n${gzip ? 'encode gzip' : ''}\n${handler}\n}\n`;
  const env = { HOME: root, XDG_CONFIG_HOME: root, XDG_DATA_HOME: root };
  return configured(describe, (file) => ['caddy', 'run', '--adapter', 'caddyfile', '--config', file], { env });
}

/** The event MPM, with Debian's settings for its threads and for users' folders. */
export function apache() {
  const modules = ['mpm_event', 'authz_core', 'alias', 'userdir'];
  const describe = (port, folder) => `
    ${modules.map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`).join('\n')}
    ServerName localhost
    Listen 127.0.0.1:${port}
    PidFile ${folder}/pid
    DefaultRuntimeDir ${folder}
    ErrorLog "|/bin/cat"
    User #65534
    Group #65534
    StartServers 2
    ThreadsPerChild 25
    MaxRequestWorkers 150
    MaxKeepAliveRequests 0
    UserDir ${root}/apache/*/public_html
    <Directory />
      AllowOverride None
    </Directory>
    <Directory ${root}/apache/*/public_html>
      AllowOverride All
      Options SymLinksIfOwnerMatch
    </Directory>\n`;
  return configured(describe, (file) => ['apache2', '-DFOREGROUND', '-f', file]);
}

/** Ocsigen has no way to turn its access log off. */
export async function ocsigen() {
  const group = (await run('id', ['-gn'])).trim();
  const describe = (port, folder) => `<ocsigen><server>
    <port>127.0.0.1:${port}</port><logdir>${folder}</logdir><datadir>${folder}</datadir>
    <commandpipe>${folder}/pipe</commandpipe><user>${os.userInfo().username}</user><group>${group}</group>
    <extension findlib-package="ocsigenserver.ext.staticmod"/>
    <host defaulthostname="localhost"><static dir="${WWW}"/></host>
  </server></ocsigen>`;
  return configured(describe, (file) => ['ocsigenserver', '-s', '-c', file]);
}

export async function nodePeer(kind, { tls, upstream } = {}) {
  const port = await freePort();
  const options = JSON.stringify({ folder: WWW, port, tls, upstream });
  return startServer([...SERVER_CORE, runtime.node, NODE_PEER, kind, options], port);
}
