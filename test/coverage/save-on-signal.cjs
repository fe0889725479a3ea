// Preloaded into every process of a coverage run. V8 saves its counts at a normal exit only, so a test sends SIGURG,
// which nothing else uses, where it would send SIGKILL.
process.on('SIGURG', () => {
  require('node:v8').takeCoverage();
  process.kill(process.pid, 'SIGKILL');
});
