import { type Command, InvalidArgumentError, Option } from 'commander';
import type { StageFlag } from '../pipeline.js';
import { examples, repeatable, visitorCommand, wholeNumber } from './shared.js';

const FUNCTION_STAGES = [
  ['filter', 'keep the elements for which it is true'],
  ['map', 'replace each element with its result'],
  ['flat-map', 'replace each element with the items of its result'],
  ['sort', 'order by u => u.age, or by a comparison (a, b) => ...'],
  ['sort-desc', 'the same, largest first'],
] as const;

/** Commander keeps no order among options, so the stages are gathered as they are parsed. */
function addPipeline(command: Command): StageFlag[] {
  const stages: StageFlag[] = [];
  command
    .optionsGroup('Keys to read:')
    .option('--prefix <text>', 'those that start with this')
    .option('--gte <key>', 'from this one on')
    .option('--lt <key>', 'up to this one, without it')
    .option('--reverse', 'from the last to the first')
    .addOption(
      new Option(
        '--index <name>',
        'in the order of this index; --gte and --lt are then JSON, or a date such as 2023-01-31',
      ).conflicts('prefix'),
    )
    .option('--equals <json>', 'with --index: the value, or an array of its leading parts')
    .optionsGroup('Stages, which run in the order given:');
  for (const [name, description] of FUNCTION_STAGES) {
    const add = repeatable((text: string) => stages.push({ name, text }));
    command.option(`--${name} <function>`, description, add);
  }
  for (const [name, description] of [
    ['skip', 'drop the first n'],
    ['limit', 'keep the first n'],
  ] as const) {
    const add = repeatable((text: string) => stages.push({ name, count: wholeNumber(text) }));
    command.option(`--${name} <n>`, description, add);
  }
  const addGrouping = (text: string, earlier: unknown): string => {
    if (earlier !== undefined) throw new InvalidArgumentError('It can be given only once.');
    stages.push({ name: 'group-by', text });
    return text;
  };
  command
    .addOption(
      new Option(
        '--group-by <function>',
        'make a { group, value } of each group: its elements, or the --count or --sum that follows',
      )
        .argParser(addGrouping)
        .conflicts(['average', 'min', 'max']),
    )
    .option('--distinct', 'drop repeated elements')
    .on('option:distinct', () => stages.push({ name: 'distinct' }))
    .optionsGroup('One result in place of the elements:');

  const terminals = [
    new Option('--count', 'how many there are'),
    new Option('--sum <function>', 'the sum of its numbers'),
    new Option('--average <function>', 'their mean'),
    new Option('--min <function>', 'the least of them'),
    new Option('--max <function>', 'the greatest of them'),
  ];
  for (const terminal of terminals) {
    const others = terminals.filter((other) => other !== terminal).map((other) => other.name());
    command.addOption(terminal.conflicts(others));
  }
  // After further stages, the result is one of all the groups and not of each.
  const keepElements = (): void => {
    for (const stage of stages.slice(0, -1)) if (stage.name === 'group-by') stage.collects = true;
  };
  command.on('option:count', keepElements).on('option:sum', keepElements);
  return stages;
}

export function addQueryCommands(program: Command): void {
  const query = visitorCommand(program, 'query <map>', 'filter, sort and sum a map on the server');
  const results = ['count', 'sum', 'average', 'min', 'max', 'groupBy'];
  query
    .addOption(new Option('--keys', 'print each element with its key').conflicts(results))
    .addOption(
      new Option(
        '--explain',
        'print the index used, and how many entries were examined and matched',
      ).conflicts([...results, 'keys']),
    );
  const queryStages = addPipeline(query);
  const reading = [...results, 'keys', 'explain'];
  query
    .optionsGroup('Changing the entries that pass the filters:')
    .addOption(
      new Option('--update <function>', 'change each, as the update command does').conflicts([
        ...reading,
        'delete',
      ]),
    )
    .addOption(new Option('--delete', 'delete each').conflicts(reading))
    .option('--dry-run', 'count them and show the first, and change nothing')
    .addHelpText(
      'after',
      examples(
        'query users --keys --limit 20',
        `query users --filter 'u => u.age >= min' --capture min=18 --count`,
        `query users --sort-desc 'u => u.visits' --limit 10 --map 'u => u.name'`,
        `query users --group-by 'u => u.country' --count --sort-desc 'g => g.value' --limit 3`,
        `query users --filter 'u => u.email === "ada@example.com"' --explain`,
        `query orders --index byBuyer --equals '["ada"]' --reverse --limit 20`,
        `query users --filter 'u => !u.plan' --update 'u => { u.plan = "free" }' --dry-run`,
      ),
    )
    .action(async (map, options) =>
      (await import('../commands/query.js')).query(map, queryStages, options),
    );

  const watch = visitorCommand(program, 'watch <map>', 'print changes, or a result as it changes')
    .option('--no-initial', 'leave out the entries that match already')
    .option('--after <cursor>', 'resume after the change with this cursor');
  const watchStages = addPipeline(watch);
  watch
    .addHelpText(
      'after',
      examples(
        `watch users --filter 'u => u.visits > 10' --map 'u => u.name'`,
        'watch users --count',
        `watch users --sort-desc 'u => u.visits' --limit 3`,
      ),
    )
    .action(async (map, options) =>
      (await import('../commands/watch.js')).watch(map, watchStages, options),
    );
}
