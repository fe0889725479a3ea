// Judges the samples of probe.js. Traffic moves a figure up and down, while a leak raises its minimum.
import { fail } from './tally.js';

/** How far the minimum may rise, in MB or descriptors. */
const ALLOWED = { heap: 1, resident: 12, descriptors: 6 };

/**
 * Cuts a process's samples between two times into quarters, of which the first is for warming up. A figure keeps rising
 * if its minimum rises from each of the others to the next, and by more than is allowed in all.
 */
export function judgeGrowth(name, samples, from, to) {
  const quarterOf = ({ at }) => Math.floor((4 * (at - from)) / (to - from));
  const quarters = [1, 2, 3].map((index) => samples.filter((sample) => quarterOf(sample) === index));
  if (quarters.some(({ length }) => length < 2)) return fail('not exercised', `too few samples of ${name}`);
  const figures = Object.entries(ALLOWED).map(([figure, allowed]) => {
    const minima = quarters.map((quarter) => Math.min(...quarter.map((sample) => sample[figure])));
    const [first, second, third] = minima;
    const text = `${figure} ${minima.map((minimum) => Number(minimum.toFixed(1))).join(', ')}`;
    if (Math.min(second - first, third - second) > allowed / 4 && third - first > allowed) {
      fail(figure === 'descriptors' ? 'rising descriptors' : 'rising memory', `${name}: ${text}`);
    }
    return text;
  });
  console.log(`${name}: ${figures.join('; ')}`);
}
