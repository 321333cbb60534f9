// The commands' code is imported only when one runs, so that a server holds none of it in memory.
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { escapeLines } from '../base/escape.js';
import { addFileCommands } from './grammar/files.js';
import { addIndexCommands } from './grammar/indexes.js';
import { addKeyCommands } from './grammar/keys.js';
import { addQueryCommands } from './grammar/queries.js';
import { addServeCommand } from './grammar/serve.js';
import { clientCommand, clientOptions, examples, noteOverriddenFlags } from './grammar/shared.js';
import { addTriggerCommands } from './grammar/triggers.js';

/** Lets `--url`, `--token` and `--json` stand before the command too, as in a shell alias. */
function handDown(program: Command, command: Command): void {
  for (const [name, value] of Object.entries(program.opts())) {
    if (program.getOptionValueSource(name) !== 'cli') continue;
    if (command.name() === 'serve') program.error(`error: --${name} cannot come before serve`);
    command.setOptionValueWithSource(name, value, 'cli');
  }
}

export function createProgram(): Command {
  const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  const program = new Command('sojourn')
    .description('Runs a Sojourn server, and reads and changes the maps of one.')
    .version((JSON.parse(manifest) as { version: string }).version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ outputError: (text, write) => write(escapeLines(text)) })
    .configureHelp({ subcommandTerm: (command) => `${command.name()} ${argumentsOf(command)}` })
    .showHelpAfterError('Add --help for usage and examples.')
    .hook('preSubcommand', handDown)
    .addHelpText(
      'after',
      examples(
        'serve',
        `set users ada '{"name": "Ada", "age": 36}'`,
        `query users --filter 'u => u.age > 30' --map 'u => u.name'`,
        'query --help',
      ),
    );
  for (const option of clientOptions()) program.addOption(option);

  addServeCommand(program);
  addKeyCommands(program);
  addQueryCommands(program);
  addIndexCommands(program);
  addTriggerCommands(program);
  clientCommand(program, 'repl', 'open a JavaScript prompt with a connected client as db')
    .addHelpText('after', examples('repl', 'repl < script.js'))
    .action(async (options) => (await import('./commands/repl.js')).repl(options));
  addFileCommands(program);
  // A server's standard error is its log, which holds only JSON.
  for (const command of program.commands)
    if (command.name() !== 'serve') noteOverriddenFlags(command);
  return program;
}

function argumentsOf(command: Command): string {
  return command.usage().replace('[options]', '').trim();
}
