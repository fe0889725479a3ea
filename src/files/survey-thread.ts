/** The thread that surveys batches of places. It takes their paths and bases in turn, and answers in the same order. */
import { lstatSync } from 'node:fs';
import { parentPort } from 'node:worker_threads';
import { type Look, surveyor } from './survey.js';

const look: Look = (path) => {
  try {
    return lstatSync(path, { throwIfNoEntry: false }) ?? 'missing';
  } catch {
    return 'unsure';
  }
};

parentPort?.on('message', (batch: string) => {
  const survey = surveyor(look);
  const words = batch.split('\0');
  const findings = [];
  for (let at = 0; at < words.length; at += 2)
    findings.push(survey({ path: words[at] ?? '', base: words[at + 1] ?? '' }));
  parentPort?.postMessage(findings.join(' '));
});
