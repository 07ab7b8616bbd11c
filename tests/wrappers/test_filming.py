import copy

import gymnasium as gym
import numpy as np
import pytest
from moviepy import VideoFileClip
from stable_baselines3.common.vec_env import DummyVecEnv, VecVideoRecorder
from support import PUSH, ROLL, Rail, perturbed, run_episode

import safe_shield as ss


class Filmed(Rail):
    """Each frame holds the number of the plant's steps so far."""

    render_mode, metadata = "rgb_array", {"render_modes": ["rgb_array"], "render_fps": 10}

    def render(self):
        return np.full((16, 16, 3), len(self.applied), np.uint8)


def shown(frames):
    return [int(frame[0, 0, 0]) for frame in frames]


def recorded(env, folder, **keywords):
    return gym.wrappers.RecordVideo(env, str(folder / "videos"), **keywords)


@pytest.mark.parametrize("after_recovery", ["end", "resume"])
def test_a_recorder_outside_gets_one_frame_for_each_step_of_the_plant(rail, tmp_path, after_recovery):
    plant = Filmed()
    inner = gym.wrappers.TimeLimit(plant, 12)
    shielded = ss.SafetySupervisorWrapper(inner, rail, adapt=False, after_recovery=after_recovery)
    with recorded(gym.wrappers.RecordEpisodeStatistics(shielded), tmp_path) as env:
        steps = run_episode(env, PUSH)
        assert shown(env.recorded_frames) == list(range(len(plant.applied) + 1))
        assert len(plant.applied) > len(steps) + 3
        assert not copy.deepcopy(shielded)._cameras.rolling(inner, plant)
    with VideoFileClip(next(tmp_path.glob("videos/*.mp4"))) as clip:
        assert abs(clip.n_frames - len(plant.applied)) <= 1


@pytest.mark.parametrize("kind", ["recorder", "collection"])
def test_those_inside_get_the_recovery_too(rail, tmp_path, kind):
    plant = Filmed()
    inner = recorded(plant, tmp_path) if kind == "recorder" else gym.wrappers.RenderCollection(plant)
    with ss.SafetySupervisorWrapper(inner, rail, adapt=False) as env:
        run_episode(env, PUSH)
        frames = inner.recorded_frames if kind == "recorder" else env.render()
        assert sorted(set(shown(frames))) == list(range(len(plant.applied)))


@pytest.mark.parametrize("library", ["gymnasium", "stable-baselines3"])
def test_a_vectors_recorder_gets_it(rail, tmp_path, library):
    plant = Filmed()
    makers = [lambda: ss.SafetySupervisorWrapper(plant, rail, adapt=False)]
    if library == "gymnasium":
        if not hasattr(gym.wrappers.vector, "RecordVideo"):
            pytest.skip("this Gymnasium has no recorder for vectors")
        envs = gym.wrappers.vector.RecordVideo(gym.vector.SyncVectorEnv(makers), str(tmp_path / "new"))
    else:
        envs = VecVideoRecorder(DummyVecEnv(makers), str(tmp_path), lambda step: step == 0)
    envs.reset()
    while not envs.step(PUSH[None])[2][0]:
        pass
    assert shown(envs.recorded_frames) == list(range(len(plant.applied) + 1))
    envs.close()


def test_nothing_is_rendered_in_an_episode_that_is_not_recorded(rail, tmp_path):
    plant = Filmed()
    shielded = ss.SafetySupervisorWrapper(plant, rail, adapt=False)
    with recorded(shielded, tmp_path, episode_trigger=lambda episode: episode == 0) as env:
        run_episode(env, PUSH)
        plant.render = None
        assert run_episode(env, PUSH)[-1][4]["recovery"] == "recovered"


def test_a_renderer_that_raises_does_not_stop_the_recovery(rail, tmp_path):
    class Broken(Filmed):
        backup_active = False

        def render(self):
            if self.backup_active:
                raise OSError("no display")
            return super().render()

    shielded = ss.SafetySupervisorWrapper(Broken(), rail)
    with recorded(shielded, tmp_path) as env, pytest.raises(OSError, match="no display"):
        run_episode(env, PUSH)
    assert rail.feedback.counts["recovered"] == 1


def test_the_quadcopters_video_names_the_backup_from_the_hand_over_to_the_end(shield, tmp_path):
    shielded = ss.SafetySupervisorWrapper(perturbed(render_mode="rgb_array"), shield, adapt=False)
    with recorded(shielded, tmp_path) as env:
        steps = run_episode(env, ROLL)
        orange = [frame[2, 2, 0] > 200 for frame in env.recorded_frames]  # The banner's colour.
        assert orange == [False] * len(steps) + [True] * (steps[-1][4]["recovery_steps"] + 1)
        env.recorded_frames[1:] = []
    assert not shielded.unwrapped.backup_active
