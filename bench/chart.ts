import type { Chart } from './harness.js'

export interface Plot {
  /** The file's name, without `.svg`. */
  readonly name: string
  readonly title: string
  readonly unit: string
  /** The places along the x axis. A line break in one starts a second line. */
  readonly labels: readonly string[]
  /** A value for each label; undefined leaves a gap. */
  readonly series: readonly { readonly name: string; readonly values: readonly (number | undefined)[] }[]
}

interface Scale {
  readonly step: number
  x(index: number): number
  y(value: number): number
}

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [880, 400, 64, 864, 84, 352]
/** Okabe and Ito's palette, which colour-blind readers can tell apart. */
const COLOURS = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#56b4e9', '#d55e00', '#777777']

const colour = (index: number): string => COLOURS[index % COLOURS.length] ?? 'black'
const round = (value: number): number => Math.round(value * 10) / 10

function text(x: number, y: number, content: string, attributes = 'text-anchor="middle"'): string {
  const escaped = content.replaceAll('&', '&amp;').replaceAll('<', '&lt;')
  return `<text x="${round(x)}" y="${round(y)}" ${attributes}>${escaped}</text>`
}

function box(x: number, y: number, width: number, height: number, fill: string): string {
  return `<rect x="${round(x)}" y="${round(y)}" width="${round(width)}" height="${round(height)}" fill="${fill}"/>`
}

/** Round values from zero to at least `max`. */
function ticksTo(max: number): number[] {
  const decade = 10 ** Math.floor(Math.log10(max / 5))
  const step = decade * ([1, 2, 5].find((factor) => factor * decade * 6 >= max) ?? 10)
  return Array.from({ length: Math.ceil(max / step) + 1 }, (_, index) => Number((index * step).toPrecision(6)))
}

function legend(plot: Plot): string[] {
  let next = LEFT
  return plot.series.flatMap(({ name }, index) => {
    const x = next
    next += 30 + 6.5 * name.length
    return [box(x, 42, 11, 11, colour(index)), text(x + 15, 52, name, 'text-anchor="start"')]
  })
}

function draw(plot: Plot, marks: (scale: Scale) => string[]): Chart {
  const ticks = ticksTo(Math.max(0, ...plot.series.flatMap(({ values }) => values.map((value) => value ?? 0))) || 1)
  const step = (RIGHT - LEFT) / plot.labels.length
  const x = (index: number): number => LEFT + (index + 0.5) * step
  const y = (value: number): number => BOTTOM - (value / Math.max(...ticks)) * (BOTTOM - TOP)
  const parts = [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12">`,
    box(0, 0, WIDTH, HEIGHT, 'white'),
    text(LEFT, 26, plot.title, 'font-size="16" font-weight="bold"'),
    text(8, TOP - 12, plot.unit, 'text-anchor="start"'),
    ...legend(plot),
    ...ticks.map((tick) => box(LEFT, y(tick), RIGHT - LEFT, 1, '#dddddd')),
    ...ticks.map((tick) => text(LEFT - 8, y(tick) + 4, String(tick), 'text-anchor="end"')),
    ...plot.labels.flatMap((label, i) => label.split('\n').map((line, j) => text(x(i), BOTTOM + 18 + 15 * j, line))),
    ...marks({ step, x, y }),
    '</svg>\n',
  ]
  return { name: plot.name, svg: parts.join('\n') }
}

/** A group of bars at each label, one for each series. */
export function barChart(plot: Plot): Chart {
  return draw(plot, ({ step, x, y }) => {
    const width = (0.8 * step) / plot.series.length
    return plot.series.flatMap(({ values }, series) =>
      values.flatMap((value, index) => {
        const left = x(index) - 0.4 * step + series * width
        return value === undefined ? [] : box(left, y(value), width - 1, BOTTOM - y(value), colour(series))
      }),
    )
  })
}

/** A line for each series, over evenly spaced labels. */
export function lineChart(plot: Plot): Chart {
  return draw(plot, ({ x, y }) =>
    plot.series.flatMap(({ values }, series) => {
      const points = values.flatMap((value, i) => (value === undefined ? [] : [[round(x(i)), round(y(value))]]))
      return [
        `<polyline points="${points.join(' ')}" fill="none" stroke="${colour(series)}" stroke-width="2"/>`,
        ...points.map(([cx, cy]) => `<circle cx="${cx}" cy="${cy}" r="3" fill="${colour(series)}"/>`),
      ]
    }),
  )
}
