import { takeCoverage } from 'node:v8';
import { afterAll } from 'vitest';

// Vitest ends its workers with a signal, after which V8 saves nothing.
afterAll(() => takeCoverage());
