import fs from 'node:fs';
import { expect, test } from 'vitest';
import { LogLevels } from '../../dist/src/base/logging/log-levels.js';
import { eventually } from '../support/command.js';
import { running } from './running.js';

const LOGS = `export default { name: 'logs', commands: {
  say([word], { logger }) { logger.debug('debug ' + word); logger.warn('said ' + word); },
} };`;

test('the most verbose section sets the level, but never below that of the command line', () => {
  const levels = new LogLevels('warn');
  const after = (section, name) => {
    levels.set(section, name);
    return levels.current;
  };
  const seen = [
    after('a', 'fatal'),
    after('a', 'Notice'),
    after('b', 'debug'),
    after('a', 'info'),
    after('b'),
    after('a'),
  ];
  expect(seen).toEqual(['warn', 'info', 'trace', 'trace', 'debug', 'warn']);
});

test('"logs:SECTION LEVEL" holds in the workers, also after a reload, until the section is reset', async () => {
  const server = await running({
    server: '<commandpipe>pipe</commandpipe><extension module="logs.mjs"/>',
    files: { 'logs.mjs': LOGS },
  });
  async function send(line, expected) {
    fs.appendFileSync(`${server.root}/pipe`, `${line}\n`);
    await eventually(() => expect(server.output).toContain(expected));
  }
  const say = (word) => send(`logs:say ${word}`, `said ${word}`);

  await say('before');
  await send('logs:ocsigen:main loud', 'expected one of fatal, error, warning, notice, info, debug, got');
  await send('logs:ocsigen:ext:staticmod debug', 'carried out logs:ocsigen:ext:staticmod');
  await say('raised');
  await send('reload', 'reloaded o.conf');
  await say('reloaded');
  await send('logs:ocsigen:main notice', 'carried out logs:ocsigen:main');
  await send('logs:ocsigen:ext:staticmod\nlogs:other', 'carried out logs:other');
  await say('reset');
  expect(server.output.match(/debug (before|raised|reloaded|reset)/g)).toEqual(['debug raised', 'debug reloaded']);
});
