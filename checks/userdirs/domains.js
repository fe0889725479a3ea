// Users' own domains, with certificates from a real ACME authority on loopback. Needs pebble and curl.
import assert from 'node:assert/strict';
import { check, freePort, root, run, until, write } from '../../bench/harness.js';
import { startPebble } from '../support/pebble.js';
import { ids, serve, shell, userdirs } from '../support/shared-host.js';

await check('a name that is added to "domains" gets a certificate, and serves its user alone', async () => {
  const [httpPort, tlsPort] = [await freePort(), await freePort()];
  const pebble = await startPebble({ httpPort, tlsPort });
  write({ domains: 'www.daemon.test daemon\n' });
  const { server } = await serve(
    `<port>127.0.0.1:${httpPort}</port><port protocol="HTTPS">127.0.0.1:${tlsPort}</port>
    <datadir>${root}/domains-data</datadir><ssl><strictsni/></ssl>
    <host hostfilter="people.test *">
      <acme ${pebble.attributes} challenge="http-01"/>
      ${await userdirs(`domains="${root}/domains"`)}
    </host>`,
    { loads: ['*'], flags: ['--watch'] },
  );
  const resolve = [httpPort, tlsPort].flatMap((port) => ['--resolve', `*:${port}:127.0.0.1`]);
  const curl = (url, ...args) =>
    run('curl', ['-sSL', '--noproxy', '*', '--cacert', pebble.rootFile, ...resolve, ...args, url]);
  const uidAt = (name) =>
    until(`a certificate for ${name}`, () =>
      curl(`https://${name}:${tlsPort}/id.php`).then(
        (body) => JSON.parse(body).uid,
        () => undefined,
      ),
    );
  try {
    assert.equal(await uidAt('www.daemon.test'), ids.daemon.uid);
    write({ domains: 'www.daemon.test daemon\ngames.test games\n' });
    assert.equal(await uidAt('games.test'), ids.games.uid);
    const outcome = (path) =>
      curl(`http://games.test:${httpPort}${path}`, '-o', '/dev/null', '-w', '%{http_code} %{url_effective}');
    const origin = `https://games.test:${tlsPort}`;
    assert.equal(await outcome('/~games/docs/page.html'), `200 ${origin}/docs/page.html`);
    assert.equal(await outcome('/club/id.php'), `401 ${origin}/club/id.php`);
    assert.equal(await outcome('/~daemon/'), `404 ${origin}/~daemon/`);
    const php = `<?php setcookie("a", "b", 0, "/blog"); echo $_SERVER["SCRIPT_NAME"], " ", $_SERVER["REQUEST_URI"];`;
    await shell('games', `echo '${php}' > public_html/where.php`);
    assert.match(await curl(`${origin}/where.php/x?y`, '-i'), /path=\/blog\r.*\n\/where.php \/where.php\/x\?y$/s);
    assert.doesNotMatch(server.output, /leaves out/);
  } catch (error) {
    error.stack += `\n${server.output}`;
    throw error;
  } finally {
    await Promise.all([server.stop(), pebble.stop()]);
  }
});
