import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

// No test needs the machine's authorities, and Node reads this file again in each of the thousand processes they start.
delete process.env.NODE_EXTRA_CA_CERTS;

export default defineConfig({
  test: {
    include: ['test/**/*.test.js', 'examples/**/*.test.js'],
    // Tests run the built package through Node's own loader, as users do.
    server: { deps: { external: [/\/dist\//] } },
    setupFiles: process.env.NODE_V8_COVERAGE ? ['test/coverage/save-after-file.js'] : [],
    // These only end a test that hangs, so they leave room for a busy machine. A longer fuzz run has no limit.
    testTimeout: process.env.FUZZ_RUNS ? 0 : 300_000,
    hookTimeout: 300_000,
    // Many tests wait for a timeout to expire, so there are more workers than processors.
    maxWorkers: Math.min(2 * availableParallelism(), 12),
  },
});
