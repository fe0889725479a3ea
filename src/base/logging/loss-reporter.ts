import { reasonOf } from '../diagnostics/problem.js';

const INTERVAL_MS = 60_000;

/** Returns a function that reports lost log lines, at most once a minute. */
export function lossReporter(report: (message: string) => void): (error: unknown) => void {
  let reportedAt = Number.NEGATIVE_INFINITY;
  return (error) => {
    if (performance.now() - reportedAt < INTERVAL_MS) return;
    reportedAt = performance.now();
    report(`log lines are being lost: ${reasonOf(error)}`);
  };
}
