import { type Command, Option } from 'commander';
import { clientCommand, collect, examples, wholeNumber } from './shared.js';

function choice(flags: string, description: string, ...choices: string[]): Option {
  return new Option(flags, description).choices(choices);
}

export function addFileCommands(program: Command): void {
  program
    .command('inspect <file>')
    .description('show a serialized closure without running it')
    .option('--json', 'print JSON even on a terminal')
    .addHelpText('after', examples('inspect rule.closure', 'inspect - --json < rule.closure'))
    .action(async (path, options) =>
      (await import('../commands/inspect.js')).inspect(path, options),
    );

  clientCommand(program, 'import <map> <file>', 'load a JSON array, JSON Lines or CSV')
    .requiredOption('--key <field>', "the field that holds each record's key")
    .addOption(
      choice('--on-missing <what>', 'if a record has no key', 'fail', 'skip').default('fail'),
    )
    .addOption(
      choice('--on-repeat <what>', 'if a key repeats', 'fail', 'first', 'last').default('fail'),
    )
    .option('--dry-run', 'check the file and print its entries, with no server')
    .addOption(choice('--format <format>', 'in place of detecting it', 'csv', 'json', 'jsonl'))
    .option('--encoding <name>', 'in place of detecting it, such as windows-1251')
    .optionsGroup('For CSV, whose cells are otherwise all text:')
    .option('--type <column=type>', 'number, bigint, boolean, date or json (repeatable)', collect)
    .addOption(choice('--decimal <mark>', 'the decimal mark of number columns', '.', ','))
    .option('--delimiter <character>', 'in place of detecting it; tab for a tab')
    .option('--header-line <n>', 'in place of detecting it', wholeNumber)
    .addHelpText(
      'after',
      examples(
        'import users users.jsonl --key id',
        'import towns towns.csv --key zip --type population=number --dry-run',
        'import users - --key email --on-repeat last < users.json',
      ),
    )
    .action(async (map, path, options) =>
      (await import('../commands/import.js')).importFile(map, path, options),
    );

  clientCommand(program, 'export [file]', 'write a backup, to standard output if no file is named')
    .option('--map <name>', 'only this map (repeatable)', collect)
    .option('--force', 'replace the file if it exists')
    .addHelpText('after', examples('export all.backup', 'export --map users | gzip > users.gz'))
    .action(async (path = '-', options) =>
      (await import('../commands/export.js')).exportMaps(path, options),
    );

  clientCommand(program, 'restore <file>', 'check a backup, then load it into empty maps')
    .option('--map <name>', 'only this map (repeatable)', collect)
    .addOption(new Option('--replace', 'first clear each map that it holds').conflicts('merge'))
    .option('--merge', 'write over the keys that it holds, and keep the others')
    .option('--dry-run', 'check the backup and list its maps, with no server')
    .addHelpText(
      'after',
      examples(
        'restore all.backup',
        'restore all.backup --map users --replace',
        'export --url ws://old:7420 | sojourn restore - --url ws://new:7420',
      ),
    )
    .action(async (path, options) =>
      (await import('../commands/restore.js')).restore(path, options),
    );
}
