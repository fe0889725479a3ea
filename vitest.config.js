import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { globSync } from 'tinyglobby';
import { configDefaults, defineConfig } from 'vitest/config';

// No test needs the machine's authorities, and Node reads this file again in each process that they start.
delete process.env.NODE_EXTRA_CA_CERTS;

/** Signs that a file patches its process, or uses a part of the server that keeps state for the whole process. */
const NEEDS_OWN_PROCESS =
  /\bvi\.|support\/clock|globalThis|process\.(env|on|memoryUsage)|node:(async_hooks|module|v8)|acme|appmod|user(conf|dirs)/;

/** Starting a worker and loading the server take longer than most of these files, so they share workers. */
const shared = globSync('test/{api,base,chain,config,extensions,http,policy,server}/*.test.js', {
  cwd: import.meta.dirname,
}).filter((file) => !NEEDS_OWN_PROCESS.test(readFileSync(new URL(file, import.meta.url), 'utf8')));

const common = {
  // Tests run the built package through Node's own loader, as users do.
  server: { deps: { external: [/\/dist\//] } },
  setupFiles: process.env.NODE_V8_COVERAGE ? ['test/coverage/save-after-file.js'] : [],
  // These only end a test that hangs, so they leave room for a busy machine. A longer fuzz run has no limit.
  testTimeout: process.env.FUZZ_RUNS ? 0 : 300_000,
  hookTimeout: 300_000,
};

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          ...common,
          name: 'isolated',
          include: ['test/**/*.test.js', 'examples/**/*.test.js'],
          exclude: [...configDefaults.exclude, ...shared],
        },
      },
      { test: { ...common, name: 'shared', include: shared, isolate: false } },
    ],
    // Many tests wait for a timeout to expire, so there are more workers than processors.
    maxWorkers: Math.min(2 * availableParallelism(), 12),
  },
});
