#!/usr/bin/env node
import { CommanderError } from 'commander';
import { Exit, systemFailure } from './failure.js';
import { createProgram } from './program.js';
import { report } from './report.js';

process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  // A reader such as `head` has all that it wants.
  if (error.code === 'EPIPE') process.exit(0);
  process.exit(report(systemFailure('Cannot write the output', error, Exit.Failed)));
});

try {
  await createProgram().parseAsync();
} catch (error) {
  // Commander has printed its own message, or the help.
  if (error instanceof CommanderError) process.exitCode = error.exitCode && Exit.BadInput;
  else process.exitCode = report(error);
}
