import datetime

import edfio
import numpy as np
import pytest

from vignettes.support.edf import band_powers, read_nights
from vignettes.support.nights import BANDS, COLUMNS


def write_recording(path, signal, start, label="EEG Fpz-Cz"):
    """Like a cassette file: two EEG channels at 100 Hz and a slow one, in µV."""
    other = np.random.default_rng(0).normal(0, 20, len(signal))
    channels = [("EEG Pz-Oz", other, 100), (label, signal, 100), ("EMG submental", other[::100], 1)]
    signals = [
        edfio.EdfSignal(values, rate, label=name, physical_dimension="uV", physical_range=(-200, 200))
        for name, values, rate in channels
    ]
    edfio.Edf(signals, recording=edfio.Recording(startdate=datetime.date(1989, 4, 24)), starttime=start).write(path)
    return path


def waves(seconds, amplitudes):
    time = np.arange(seconds * 100) / 100
    return sum(amplitude * np.sin(2 * np.pi * frequency * time) for frequency, amplitude in amplitudes.items())


def test_a_sine_wave_gives_half_its_squared_amplitude_to_its_band(tmp_path):
    # 0.5, 4 and 8 Hz are lower edges, which count. The offset, 0.4 Hz and 12 Hz are in no band.
    signal = 15 + waves(90, {0.4: 25, 0.5: 30, 2: 40, 4: 20, 8: 6, 10: 8, 12: 30})
    path = write_recording(tmp_path / "a.edf", signal, datetime.time(22))
    table = band_powers(path, datetime.time(22))
    assert table["minute"].tolist() == [0.25, 0.75, 1.25]
    np.testing.assert_allclose(table[list(BANDS)], np.log([[50**2 / 2, 20**2 / 2, 10**2 / 2]] * 3), atol=1e-3)


def test_epochs_line_up_with_a_lights_off_after_midnight(tmp_path):
    signal = np.concatenate([waves(70, {2: 10}), waves(75, {2: 80})])
    path = write_recording(tmp_path / "a.edf", signal, datetime.time(23, 59, 50))
    table = band_powers(path, datetime.time(0, 1))
    assert table["minute"].tolist() == [-0.75, -0.25, 0.25, 0.75]
    np.testing.assert_allclose(table["fpz_delta"], np.log([50, 50, 3200, 3200]), atol=1e-3)


def test_a_flat_epoch_is_missing(tmp_path):
    signal = np.concatenate([np.full(3000, 7.0), waves(30, {2: 10, 6: 10, 10: 10})])
    table = band_powers(write_recording(tmp_path / "a.edf", signal, datetime.time(22)), datetime.time(22))
    np.testing.assert_allclose(table[list(BANDS)], [[np.nan] * 3, [np.log(50)] * 3], atol=1e-3)


def test_a_file_without_the_channel_is_refused(tmp_path):
    path = write_recording(tmp_path / "a.edf", waves(30, {2: 10}), datetime.time(22), label="EOG horizontal")
    with pytest.raises(ValueError, match="no channel 'EEG Fpz-Cz'"):
        band_powers(path, datetime.time(22))


def test_a_folder_gets_each_nights_age_sex_and_lights_off(tmp_path):
    # In the study, this woman's lights went off at 00:38 on her first night and at 21:57 on her second.
    signal = waves(60, {2: 10, 6: 10, 10: 10})
    write_recording(tmp_path / "SC4001E0-PSG.edf", signal, datetime.time(0, 37))
    write_recording(tmp_path / "SC4002E0-PSG.edf", signal, datetime.time(21, 57))
    nights = read_nights(tmp_path)
    assert set(nights) == set(COLUMNS)
    assert nights[["night", "minute"]].to_numpy().tolist() == [[1, -0.75], [1, -0.25], [2, 0.25], [2, 0.75]]
    assert nights[["subject", "age", "sex"]].drop_duplicates().to_numpy().tolist() == [[0, 33, "female"]]


def test_a_folder_without_the_studys_recordings_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="no SC4"):
        read_nights(tmp_path)
    (tmp_path / "SC4999E0-PSG.edf").touch()
    with pytest.raises(ValueError, match="SC4999E0"):
        read_nights(tmp_path)
