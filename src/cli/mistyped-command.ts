import { existsSync } from 'node:fs';
import { ConfigError } from '../base/diagnostics/problem.js';
import { nearest } from '../base/diagnostics/suggest.js';

/** What people type from habit with other servers. */
const HABITS = new Map([
  ['run', 'ozoned'],
  ['start', 'ozoned --daemon'],
  ['serve', 'ozoned DIR'],
  ['file-server', 'ozoned DIR'],
  ['reverse-proxy', 'ozoned --reverse-proxy URL'],
  ['restart', 'ozoned reload'],
  ['validate', 'ozoned check'],
  ['configtest', 'ozoned check'],
  ['help', 'ozoned --help'],
  ['version', 'ozoned --version'],
]);

/** The commands that take a configuration, and no argument of their own. */
const TAKE_CONFIG = ['check', 'reload', 'stop', 'status', 'extensions', 'schema'];

/** Refuses a configuration file that is named without `-c`. */
export function refuseBareFile(words: readonly string[]): void {
  const [first = '', ...rest] = words;
  if (words.some((word) => /^(-c|--config)/.test(word))) return;
  const file = TAKE_CONFIG.includes(first) && rest.find((word) => !word.startsWith('-'));
  if (!file) return;
  const meant = words.map((word) => (word === file ? `-c ${word}` : word)).join(' ');
  throw new ConfigError({ message: 'a configuration file is named with -c', hint: `Did you mean "ozoned ${meant}"?` });
}

/** Refuses a first argument that is neither a command nor a folder, before its options can draw errors of their own. */
export function refuseMistypedCommand(word: string | undefined, commands: readonly string[]): void {
  if (!word || word.startsWith('-') || commands.includes(word) || existsSync(word)) return;
  const habit = HABITS.get(word);
  const guess = nearest(word, commands);
  const hint = habit ? `Did you mean "${habit}"?` : guess && `Did you mean the command "${guess}"?`;
  throw new ConfigError({ message: `${word} is not a folder or a command`, hint });
}
