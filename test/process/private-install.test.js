import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/command.js';
import { tempTree } from '../support/files.js';

const node = (cwd, ...args) => promisify(execFile)(process.execPath, args, { cwd });
const isBundled = fs.existsSync(`${PROJECT}dist/bundle`);

/** A folder with `files`, and a copy of the package in `private/`, which only its owner can read. */
function installed(files) {
  const root = tempTree({ ...files, 'private/node_modules': { link: `${PROJECT}node_modules` } });
  for (const name of ['dist', 'package.json'])
    fs.cpSync(PROJECT + name, `${root}/private/${name}`, { recursive: true });
  fs.chmodSync(root, 0o755);
  fs.chmodSync(`${root}/private`, 0o700);
  return root;
}

test.runIf(isBundled && process.geteuid?.() === 0).each([
  ['built-ins', ''],
  ['an extension that imports the API', '<extension module="own.mjs"/>'],
])("%s can load under a <user> who cannot read the server's files", async (_, extension) => {
  const root = installed({
    'www/a.css': 'a {}',
    'own.mjs': "import 'ozoned'; import 'ozoned/toolkit'; export default { name: 'own' };",
    'a.conf': `<ocsigen><server><port>127.0.0.1:8080</port><user>65534</user><group>65534</group>
      <extension name="*"/>${extension}<host><static dir="www"/></host><expect url="/a.css" status="200"/>
    </server></ocsigen>`,
  });
  const { stdout } = await node(root, 'private/dist/src/cli/main.js', 'check', '-c', 'a.conf');
  expect(stdout).toContain('1 expectation met');
});

test.runIf(isBundled)('a moved package uses its code cache, and a replaced built-in wins over the bundle', async () => {
  const root = installed({});
  fs.writeFileSync(`${root}/private/dist/extensions/cors/index.js`, "export default { name: 'replaced' };");
  const script = `import { script } from './private/dist/bundle/loader.js';
    import { importBuiltIn } from './private/dist/src/config/loader/built-ins.js';
    console.log(script.cachedDataRejected, (await importBuiltIn('cors')).name);`;
  expect((await node(root, '--input-type=module', '-e', script)).stdout).toBe('false replaced\n');
});
