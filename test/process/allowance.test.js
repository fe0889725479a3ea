import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { afterEach, expect, test, vi } from 'vitest';
import { allowance } from '../../dist/src/process/supervisor/allowance.js';

afterEach(() => {
  vi.restoreAllMocks();
  syncBuiltinESMExports();
});

/** After how many ticks of 1 s a limit of 15 s is used up, if `/proc` shows these threads and so much work per tick. */
function ticksUntilUsedUp(states, jiffies) {
  let used = 1;
  vi.spyOn(fs, 'readdirSync').mockReturnValue(Object.keys(states));
  vi.spyOn(fs, 'readFileSync').mockImplementation((path) => {
    const state = states[/task\/(\d+)/.exec(path)?.[1] ?? 0];
    return `7 (ozoned: (a) R) ${state} ${'0 '.repeat(10)}${used} 0 0`;
  });
  syncBuiltinESMExports();
  const isUsedUp = allowance(7, 15);
  for (let tick = 1; tick < 1000; tick++, used += jiffies) if (isUsedUp()) return tick;
  return Infinity;
}

test.each([
  ['sleeps', ['S', 'S'], 0, 15],
  ['is stopped', ['T', 'T'], 0, 15],
  ['spins', ['R', 'S'], 100, 16],
  ['spins on two threads', ['R', 'R'], 200, 16],
  ['gets a tenth of a processor', ['R', 'S'], 10, 151],
  ['waits for a thread that gets a tenth of a processor', ['S', 'R'], 10, 151],
  ['is held by a debugger', ['t', 't'], 0, Infinity],
])('a process that %s is charged only for its own time', (_, states, jiffies, ticks) => {
  expect(ticksUntilUsedUp(states, jiffies)).toBe(ticks);
});
