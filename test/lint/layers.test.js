import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/command.js';
import { tempTree } from '../support/files.js';

const CASES = [
  ['src/chain', "import { a } from '../api/a.js';", true],
  ['src/chain', "import { isIP } from 'node:net';", true],
  ['src/chain', "import type { Socket } from 'node:net';", true],
  ['src/chain', "import { connect, isIP } from 'node:net';", false],
  ['src/chain', "await import('node:fs/promises');", false],
  ['src/api', "import type { A } from '../chain/a.js';", false],
  ['src/http/send', "import { a } from '../../users/a.js';", false],
  ['src/http/send', "import { a } from '../exchange/a.js';", true],
  ['src/server', "export { a } from '../../extensions/cors/index.js';", false],
  ['src/server', "import { a } from '../index.js';", false],
  ['src/unlisted', "import { a } from 'a';", false],
  ['extensions/one', "import { a } from 'ozoned/toolkit';", true],
  ['extensions/one', "import { a } from '../other/index.js';", false],
  ['examples/one', "import { a } from 'ozoned/dist/src/a.js';", false],
];

test('the layer check refuses exactly the imports that the table forbids', () => {
  const nameOf = (index) => `${CASES[index][0]}/case-${index}.ts`;
  const root = tempTree({
    ...Object.fromEntries(CASES.map(([, statement], index) => [nameOf(index), statement])),
    'docs/architecture.md': fs.readFileSync(`${PROJECT}docs/architecture.md`),
  });
  const { status, stderr } = spawnSync(process.execPath, [`${PROJECT}scripts/check-layers.js`, root], {
    encoding: 'utf8',
  });
  expect(CASES.map(([folder, statement], index) => [folder, statement, !stderr.includes(nameOf(index))])).toEqual(
    CASES,
  );
  expect(status).toBe(1);
});
