// The files that the workloads ask for.
import fs from 'node:fs';
import { root, write } from '../harness.js';

export const USERS = 1000;
export const SMALL_FILES = 10_000;
export const LARGE_SITE_FILES = 30_000;

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Words drawn by a fixed sequence from a skewed vocabulary, which gzip shrinks about as much as prose. */
function text(bytes) {
  let state = 1;
  const random = () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
  const word = () => times(2 + Math.floor(random() * 8), () => 'etaoinshrdlcumwfgypb'[Math.floor(random() ** 2 * 20)]);
  const words = times(2000, () => word().join(''));
  return times(bytes / 2, () => words[Math.floor(random() ** 4 * words.length)])
    .join(' ')
    .slice(0, bytes);
}

/** Nine rules that the measured page passes without a match, no two users' alike, and the one that serves it. */
function userRules(user) {
  const moved = times(5, (n) => `<redirect suburl="old${n}-${user}/(.*)" dest="/~${user}/new${n}/\\1"/>`);
  return `${moved.join('\n')}
    <redirect suburl="(?:blog|notes)/([0-9]+)/${user}(.*)" dest="/~${user}/archive/\\1"/>
    <hidefile><extension ext="bak"/></hidefile>
    <if><path regexp="private-${user}/.*"/><then><forbidden/></then></if>
    <site path="photos"><listdirs value="true"/></site>
    <static dir="."/>`;
}

/** The same rules for Apache. */
function htaccess(user) {
  const moved = times(5, (n) => `RedirectMatch 301 ^/~${user}/old${n}-${user}/(.*) /~${user}/new${n}/$1`);
  return `${moved.join('\n')}
    RedirectMatch 301 ^/~${user}/(?:blog|notes)/([0-9]+)/${user}(.*) /~${user}/archive/$1
    RedirectMatch 404 \\.bak$
    RedirectMatch 403 ^/~${user}/private-${user}/
    <If "%{REQUEST_URI} =~ m#^/~${user}/photos/#">
      Options +Indexes
    </If>\n`;
}

/** Far more than the file cache holds. */
export function writeLargeSite() {
  const page = text(16 * 1024);
  for (let n = 0; n < LARGE_SITE_FILES; n++)
    write({ [`www/site/${n % 100}/${n}.txt`]: `${n} ${page}`.slice(0, page.length) });
}

export function writeFixtures() {
  const [small, medium] = [text(1024), text(100 * 1024)];
  const users = times(USERS, (n) => `u${n}`);
  write({
    'www/1k.txt': small,
    'www/100k.txt': medium,
    'www/10m.txt': Buffer.alloc(10 * 1024 * 1024, medium),
    ...Object.fromEntries(times(SMALL_FILES, (n) => [`www/many/${n % 100}/${n}.txt`, `${n} ${small}`.slice(0, 1024)])),
    ...Object.fromEntries(users.map((user) => [`home/${user}/public_html/page.txt`, small])),
    ...Object.fromEntries(users.map((user) => [`home/${user}/.ocsigen`, userRules(user)])),
    // ozoned closes a folder whose .htaccess restricts access, so Apache has homes of its own.
    ...Object.fromEntries(users.map((user) => [`apache/${user}/public_html/page.txt`, small])),
    ...Object.fromEntries(users.map((user) => [`apache/${user}/public_html/.htaccess`, htaccess(user)])),
    // The users exist only for this stand-in, which the server finds first on its PATH.
    'bin/getent': `#!/bin/sh\nshift 2\nfor name; do echo "$name:x:1000:1000::${root}/home/$name:/bin/false"; done\n`,
  });
  fs.chmodSync(`${root}/bin/getent`, 0o755);
  process.env.PATH = `${root}/bin:${process.env.PATH}`;
}
