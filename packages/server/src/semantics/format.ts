const MAX_DEPTH = 3;
const MAX_ITEMS = 50;
const MAX_MESSAGE = 2000;

export function clip(text: unknown): string {
  return `${text}`.slice(0, MAX_MESSAGE).toWellFormed();
}

/** Only text is passed on: an object that a rule gives by mistake may be a stored entry. */
export function reasonOfRule(given: unknown): string {
  return typeof given === 'string' ? clip(given) : '';
}

export function describeThrown(thrown: unknown): string {
  return clip(inspect(thrown, 0));
}

/** Close to what Node's `console.log` prints. */
export function formatLine(values: readonly unknown[]): string {
  const rest = [...values];
  const parts: string[] = [];
  if (typeof rest[0] === 'string' && rest.length > 1) {
    const pattern = rest.shift() as string;
    parts.push(
      pattern.replace(/%[sdifoOj%]/g, (mark) => {
        if (mark === '%%') return '%';
        return rest.length === 0 ? mark : plain(rest.shift());
      }),
    );
  }
  return [...parts, ...rest.map(plain)].join(' ');
}

function plain(value: unknown): string {
  return typeof value === 'string' ? value : inspect(value, 0);
}

export function inspect(value: unknown, depth: number): string {
  if (typeof value === 'string') return `'${JSON.stringify(value).slice(1, -1)}'`;
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function') return `[Function: ${value.name || '(anonymous)'}]`;
  if (typeof value !== 'object' || value === null)
    return Object.is(value, -0) ? '-0' : String(value);
  if (value instanceof Date) return value.toJSON() ?? 'Invalid Date';
  if (value instanceof RegExp || value instanceof Error) return String(value);
  if (depth >= MAX_DEPTH) return Array.isArray(value) ? '[Array]' : '[Object]';

  const show = (item: unknown): string => inspect(item, depth + 1);
  if (value instanceof Map) {
    return `Map(${value.size}) ${list('{}', value, ([key, item]) => `${show(key)} => ${show(item)}`)}`;
  }
  if (value instanceof Set) return `Set(${value.size}) ${list('{}', value, show)}`;
  if (Array.isArray(value) || (ArrayBuffer.isView(value) && Symbol.iterator in value)) {
    return list('[]', value as Iterable<unknown>, show);
  }
  return list('{}', Object.entries(value), ([name, item]) => {
    return `${/^[A-Za-z_$][\w$]*$/.test(name) ? name : show(name)}: ${show(item)}`;
  });
}

function list<Item>(brackets: string, items: Iterable<Item>, show: (item: Item) => string): string {
  const shown: string[] = [];
  for (const item of items) {
    if (shown.length === MAX_ITEMS) {
      shown.push('...');
      break;
    }
    shown.push(show(item));
  }
  return shown.length === 0 ? brackets : `${brackets[0]} ${shown.join(', ')} ${brackets[1]}`;
}
