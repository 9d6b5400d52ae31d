import './hooks.js'
import { test } from 'vitest'
import { EPISODES } from './episodes.js'
import { simulate } from './seeds.js'
import { LONG } from './simulation.js'

// A short random run may never draw an episode, so each is also played by itself.
test.each(Object.keys(EPISODES))('the episode %s loses nothing and misleads nobody', async (name) => {
  for (let seed = 0; seed < (LONG ? 14 : 1); seed++) {
    await simulate(seed, 0, async (run) => {
      for (let count = 0; count < (LONG ? 4 : 3); count++) await run.step(name)
    })
  }
})
